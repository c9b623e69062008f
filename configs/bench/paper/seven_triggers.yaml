# The paper's seven triggers with seven targets, on both data sets, at full size.
format_version: 1
seeds: [0]
data: {dataset: cifar10, attack: multi_trigger}
attacks:
  cifar10_multi_trigger:
    train: &fifty_epochs
      steps: 175000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
  gtsrb_multi_trigger:
    train:
      <<: *fifty_epochs
      steps: 137550
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data: {dataset: gtsrb}
defenses:
  ibau: {}
  neural_cleanse: {}
  deepinspect: {}
  tabor: {}
  fine_pruning: {}
  finetune: {}
  ft_sam: {}
  sau: {}
  anp: {}
  d3: {}
  nad: {only: [cifar10_multi_trigger]}
  nad_gtsrb: {only: [gtsrb_multi_trigger], class_path: NAD}
  dp: {only: [cifar10_multi_trigger], init_args: {noise_multiplier: 50.0}}
  dp_gtsrb: {only: [gtsrb_multi_trigger], class_path: DPTraining}
