# Every defence on five victims, with schedules cut to about a minute each on one CPU core.
# To make up for that, most take a higher rate than their default.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0]
data: {dataset: cifar10, scoring_size: 2000}
attacks:
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data:
      attack: badnets
  cifar10_l0_inv:
    weights: I-BAU/checkpoint/l0_inv_0_02_ckpt.pth
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/l0_inv.png, mask: I-BAU/triggers/mask.npy}
          target: 0
  cifar10_l2_inv:
    weights: I-BAU/checkpoint/l2_inv_0_02_ckpt.pth
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/l2_inv.png}
          target: 0
  gtsrb_trojan_wm:
    weights: I-BAU/checkpoint/gtsrbtrojan_wm_2_02_ckpt.pth
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/trojan_wm.png}
          target: 2
  all_to_all:
    weights: victims/all_to_all.pt
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {dropout: false}}
    train: {steps: 2600}
    data: {poison_ratio: 0.4}
defenses:
  ibau: {}
  uap_training:
    init_args:
      rounds: 4
      steps_per_round: 25
      batch_size: 64
      search_images: 200
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
  neural_cleanse:
    init_args: &masks
      search_steps: 200
      search_batch_size: 8
      search_rate: 0.2
      rounds: 2
      batch_size: 64
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.003}}
  deepinspect:
    init_args: {search_steps: 400, search_batch_size: 48}
  tabor:
    init_args: *masks
  fine_pruning:
    init_args: {rounds: 5, batch_size: 64}
  nad:
    init_args:
      teacher_rounds: 3
      rounds: 4
      batch_size: 48
  finetune:
    init_args:
      rounds: 6
      batch_size: 64
      optimizer:
        class_path: torch.optim.SGD
        init_args: {lr: 0.05, momentum: 0.9, weight_decay: 0.0005}
  ft_sam:
    init_args:
      rounds: 5
      batch_size: 48
      optimizer:
        class_path: torch.optim.SGD
        init_args: {lr: 0.025, momentum: 0.9, weight_decay: 0.0005}
  sau:
    init_args:
      rounds: 6
      steps_per_round: 20
      batch_size: 24
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
  dp:
    only: [cifar10_badnets]
    init_args: {rounds: 4, steps_per_round: 50}
    data: {batch_size: 200}
