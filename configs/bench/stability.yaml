# Ten seeds of the default beside the naive method, which has the same number of outer steps.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
data: {dataset: cifar10, scoring_size: 2000}
attacks:
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data:
      attack: badnets
defenses:
  ibau: {}
  uap_training:
    init_args:
      rounds: 4
      steps_per_round: 25
      batch_size: 64
      search_images: 200
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
