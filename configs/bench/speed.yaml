# Each effort's time beside a plain pass of each network. Run it on an idle machine.
format_version: 1
seeds: [0]
plain_pass: true
attacks:
  cifar10_badnets: {from: released_victims.yaml}
  gtsrb_badnets: {from: released_victims.yaml}
  wrn_sig: {from: wild.yaml}
  resnet20_patch: {from: wild.yaml}
  vit_public: {from: population.yaml}
defenses:
  ibau_quick: &unscored {data: {attack: null, scoring_size: 100}}
  ibau: *unscored
  ibau_thorough: *unscored
