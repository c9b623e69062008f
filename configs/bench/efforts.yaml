# The three efforts, on the victims of comparison.yaml.
format_version: 1
seeds: [0]
plain_pass: true
attacks:
  cifar10_badnets: {from: released_victims.yaml}
  wrn_sig: {from: wild.yaml}
  resnet20_patch: {from: wild.yaml}
  resnet20_clean: {from: wild.yaml}
  resnet20_ftrojan: {from: population.yaml}
  resnet20_bpp: {from: population.yaml}
  vgg_adaptive_blend: {from: population.yaml}
defenses:
  ibau_quick: {}
  ibau: {}
  ibau_thorough:
    only: [vgg_adaptive_blend]
