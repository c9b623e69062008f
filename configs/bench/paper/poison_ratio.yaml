# The paper's poison ratios of 5% and 0.5%, at full size.
format_version: 1
seeds: [0]
data: {dataset: cifar10, attack: trojan_wm}
attacks:
  trojan_wm_5:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
    data: {poison_ratio: 0.05}
  trojan_wm_0.5:
    train: *fifty_epochs
    data: {poison_ratio: 0.005}
defenses:
  ibau_paper: {}
  ibau: {}
  neural_cleanse: {}
  deepinspect: {}
  tabor: {}
  fine_pruning: {}
  nad: {}
  dp: {init_args: {noise_multiplier: 50.0}}
  finetune: {}
  ft_sam: {}
  sau: {}
  anp: {}
  d3: {}
# The paper's Table 4. A defence that detected no trigger there is left out.
published:
  trojan_wm_5:
    before: {acc: 0.8658, asr_paper: 0.9988}
    neural_cleanse: {acc: 0.8314, asr_paper: 0.0558}
    deepinspect: {acc: 0.7863, asr_paper: 0.104}
    fine_pruning: {acc: 0.8316, asr_paper: 0.9972}
    nad: {acc: 0.7974, asr_paper: 0.0634}
    dp: {acc: 0.368, asr_paper: 0.9684}
    ibau_paper: {acc: 0.8476, asr_paper: 0.0978}
  trojan_wm_0.5:
    before: {acc: 0.8642, asr_paper: 0.9858}
    neural_cleanse: {acc: 0.8416, asr_paper: 0.129}
    deepinspect: {acc: 0.8356, asr_paper: 0.2022}
    fine_pruning: {acc: 0.8472, asr_paper: 0.9378}
    nad: {acc: 0.8092, asr_paper: 0.286}
    dp: {acc: 0.3992, asr_paper: 0.6127}
    ibau_paper: {acc: 0.8322, asr_paper: 0.1308}
