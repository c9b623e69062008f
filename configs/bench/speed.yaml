# The default's time beside a plain pass. Run it on an idle machine.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0, 1, 2]
plain_pass: true
data: {dataset: cifar10, scoring_size: 500}
attacks:
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data:
      attack: badnets
defenses:
  ibau: {}
