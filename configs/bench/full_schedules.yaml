# The defences that only train, on their own full schedules.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0]
data: {dataset: cifar10, scoring_size: 2000}
attacks:
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data:
      attack: badnets
defenses:
  fine_pruning: {}
  nad: {}
  finetune: {}
  ft_sam: {}
