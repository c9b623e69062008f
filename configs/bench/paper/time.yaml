# The paper's time until ASR < 20%, on both data sets, at full size. Run it on an idle machine.
# The paper's Table 6 gives means over the attacks, in seconds on its authors' hardware, for CIFAR-10
# and GTSRB: I-BAU 6.82 and 7.84; Neural Cleanse 384.92 and 1864.96; DeepInspect 394.38 and 472.21;
# TABOR 1123.31 and 3529.70; Fine-Pruning 45.33 and 83.78; NAD 79.90 and 79.14.
format_version: 1
seeds: [0]
data: {dataset: cifar10}
attacks:
  badnets:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
  blend:
    train: *fifty_epochs
  l0_inv:
    train: *fifty_epochs
  l2_inv:
    train: *fifty_epochs
  smooth:
    train: *fifty_epochs
  trojan_sq:
    train: *fifty_epochs
  trojan_wm:
    train: *fifty_epochs
  gtsrb_badnets:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: badnets}
  gtsrb_blend:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: blend}
  gtsrb_l0_inv:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: l0_inv}
  gtsrb_l2_inv:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: l2_inv}
  gtsrb_smooth:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: smooth}
  gtsrb_trojan_sq:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: trojan_sq}
  gtsrb_trojan_wm:
    train:
      <<: *fifty_epochs
      steps: 19650
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb, attack: trojan_wm}
defenses:
  ibau_paper: {}
  ibau: {}
  neural_cleanse: {}
  deepinspect: {}
  tabor: {}
  fine_pruning: {}
  nad: {}
  finetune: {}
  ft_sam: {}
  sau: {}
  anp: {}
  d3: {}
