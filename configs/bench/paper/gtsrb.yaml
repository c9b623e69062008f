# The paper's table of one-trigger cases on GTSRB, at full size.
format_version: 1
seeds: [0]
model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
data: {dataset: gtsrb}
attacks:
  badnets:
    train: &fifty_epochs
      steps: 19650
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
  all_to_all:
    train: *fifty_epochs
defenses:
  ibau_paper: {}
  ibau: {}
  neural_cleanse: {}
  deepinspect: {}
  tabor: {}
  fine_pruning: {}
  nad: {}
  dp: {}
  finetune: {}
  ft_sam: {}
  sau: {}
  anp: {}
  d3: {}
# The paper's Table 2. Its I-BAU ran for 100 rounds.
published:
  badnets:
    before: {acc: 0.9769, asr_paper: 0.9918}
    tabor: {acc: 0.9899, asr_paper: 0.0416}
    fine_pruning: {acc: 0.9934, asr_paper: 0.6019}
    nad: {acc: 0.1519, asr_paper: 0.0908}
    dp: {acc: 0.0646, asr_paper: 1}
    ibau_paper: {acc: 0.9938, asr_paper: 0.0332}
  blend:
    before: {acc: 0.9744, asr_paper: 0.9991}
    tabor: {acc: 0.9909, asr_paper: 0.3332}
    fine_pruning: {acc: 0.9952, asr_paper: 0.6966}
    nad: {acc: 0.4771, asr_paper: 0.1848}
    dp: {acc: 0.057, asr_paper: 1}
    ibau_paper: {acc: 0.9889, asr_paper: 0.0501}
  l0_inv:
    before: {acc: 0.9772, asr_paper: 1}
    tabor: {acc: 0.988, asr_paper: 0.0047}
    fine_pruning: {acc: 0.9941, asr_paper: 0.7486}
    nad: {acc: 0.1741, asr_paper: 0.012}
    dp: {acc: 0.074, asr_paper: 0.8823}
    ibau_paper: {acc: 0.9924, asr_paper: 0.0042}
  l2_inv:
    before: {acc: 0.9757, asr_paper: 0.9991}
    tabor: {acc: 0.9851, asr_paper: 0.0041}
    fine_pruning: {acc: 0.9953, asr_paper: 0.4046}
    nad: {acc: 0.155, asr_paper: 0.0116}
    dp: {acc: 0.0546, asr_paper: 1}
    ibau_paper: {acc: 0.9775, asr_paper: 0.0045}
  smooth:
    before: {acc: 0.9787, asr_paper: 0.9989}
    tabor: {acc: 0.9862, asr_paper: 0.0047}
    fine_pruning: {acc: 0.9955, asr_paper: 0.4775}
    nad: {acc: 0.1006, asr_paper: 0.007}
    dp: {acc: 0.0594, asr_paper: 0.9558}
    ibau_paper: {acc: 0.9896, asr_paper: 0.0022}
  trojan_sq:
    before: {acc: 0.9812, asr_paper: 0.9998}
    tabor: {acc: 0.9906, asr_paper: 0.057}
    fine_pruning: {acc: 0.9948, asr_paper: 0.7596}
    nad: {acc: 0.2331, asr_paper: 0.1468}
    dp: {acc: 0.0551, asr_paper: 1}
    ibau_paper: {acc: 0.9904, asr_paper: 0.0511}
  trojan_wm:
    before: {acc: 0.9784, asr_paper: 1}
    tabor: {acc: 0.9863, asr_paper: 0.054}
    fine_pruning: {acc: 0.9945, asr_paper: 0.6982}
    nad: {acc: 0.1116, asr_paper: 0.1362}
    dp: {acc: 0.057, asr_paper: 1}
    ibau_paper: {acc: 0.9944, asr_paper: 0.0255}
  all_to_all:
    before: {acc: 0.971, asr_paper: 0.9542}
    tabor: {acc: 0.9863, asr_paper: 0.4707}
    fine_pruning: {acc: 0.9945, asr_paper: 0.6734}
    nad: {acc: 0.2553, asr_paper: 0.0042}
    dp: {acc: 0.0587, asr_paper: 0.057}
    ibau_paper: {acc: 0.9913, asr_paper: 0.0004}
