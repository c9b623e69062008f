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
  ibau_paper: {}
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
# The paper's Table 3, with the mean ASR of the seven triggers.
# A defence that detected no trigger there is left out.
published:
  cifar10_multi_trigger:
    before: {acc: 0.8596, asr_paper: 0.9837}
    deepinspect: {acc: 0.8374, asr_paper: 0.3037}
    tabor: {acc: 0.8404, asr_paper: 0.4068}
    fine_pruning: {acc: 0.8342, asr_paper: 0.7318}
    nad: {acc: 0.7738, asr_paper: 0.1093}
    dp: {acc: 0.1118, asr_paper: 0.1283}
    ibau_paper: {acc: 0.7744, asr_paper: 0.1296}
  gtsrb_multi_trigger:
    before: {acc: 0.9718, asr_paper: 0.9937}
    neural_cleanse: {acc: 0.6872, asr_paper: 0.1087}
    deepinspect: {acc: 0.9933, asr_paper: 0.0721}
    tabor: {acc: 0.7638, asr_paper: 0.1189}
    fine_pruning: {acc: 0.9936, asr_paper: 0.0938}
    nad_gtsrb: {acc: 0.1083, asr_paper: 0.1159}
    dp_gtsrb: {acc: 0.0617, asr_paper: 0.4286}
    ibau_paper: {acc: 0.9909, asr_paper: 0.0418}
