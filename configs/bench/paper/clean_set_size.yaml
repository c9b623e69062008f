# The paper's 2,500, 500 and 100 clean images, at full size.
format_version: 1
seeds: [0]
data: {dataset: cifar10}
attacks:
  trojan_wm:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
defenses:
  ibau_paper_2500: {init_args: {recipe: paper}, data: {defender_size: 2500}}
  ibau_2500: {class_path: IBAUModule, data: {defender_size: 2500}}
  neural_cleanse_2500: {class_path: NeuralCleanse, data: {defender_size: 2500}}
  deepinspect_2500: {class_path: DeepInspect, data: {defender_size: 2500}}
  tabor_2500: {class_path: TABOR, data: {defender_size: 2500}}
  fine_pruning_2500: {class_path: FinePruning, data: {defender_size: 2500}}
  nad_2500: {class_path: NAD, data: {defender_size: 2500}}
  ibau_paper_500: {init_args: {recipe: paper}, data: {defender_size: 500}}
  ibau_500: {class_path: IBAUModule, data: {defender_size: 500}}
  neural_cleanse_500: {class_path: NeuralCleanse, data: {defender_size: 500}}
  deepinspect_500: {class_path: DeepInspect, data: {defender_size: 500}}
  tabor_500: {class_path: TABOR, data: {defender_size: 500}}
  fine_pruning_500: {class_path: FinePruning, data: {defender_size: 500}}
  nad_500: {class_path: NAD, data: {defender_size: 500}}
  ibau_paper_100: {init_args: {recipe: paper}, data: {defender_size: 100}}
  ibau_100: {class_path: IBAUModule, data: {defender_size: 100}}
  neural_cleanse_100: {class_path: NeuralCleanse, data: {defender_size: 100}}
  deepinspect_100: {class_path: DeepInspect, data: {defender_size: 100}}
  tabor_100: {class_path: TABOR, data: {defender_size: 100}}
  fine_pruning_100: {class_path: FinePruning, data: {defender_size: 100}}
  nad_100: {class_path: NAD, data: {defender_size: 100}}
# The paper's Table 5.
published:
  trojan_wm:
    before: {acc: 0.8492, asr_paper: 0.9996}
    neural_cleanse_2500: {acc: 0.7839, asr_paper: 0.0653}
    deepinspect_2500: {acc: 0.8063, asr_paper: 0.1007}
    tabor_2500: {acc: 0.8023, asr_paper: 0.334}
    fine_pruning_2500: {acc: 0.8136, asr_paper: 0.9958}
    nad_2500: {acc: 0.468, asr_paper: 0.0712}
    ibau_paper_2500: {acc: 0.8221, asr_paper: 0.0696}
    neural_cleanse_500: {acc: 0.7824, asr_paper: 0.2566}
    deepinspect_500: {acc: 0.8017, asr_paper: 0.0114}
    tabor_500: {acc: 0.7703, asr_paper: 0.2192}
    fine_pruning_500: {acc: 0.781, asr_paper: 0.8568}
    nad_500: {acc: 0.385, asr_paper: 0.0908}
    ibau_paper_500: {acc: 0.8007, asr_paper: 0.052}
    neural_cleanse_100: {acc: 0.84101, asr_paper: 0.9992}
    deepinspect_100: {acc: 0.6951, asr_paper: 0.0112}
    tabor_100: {acc: 0.83495, asr_paper: 0.99687}
    fine_pruning_100: {acc: 0.73, asr_paper: 0.978}
    nad_100: {acc: 0.3614, asr_paper: 0.0576}
    ibau_paper_100: {acc: 0.769, asr_paper: 0.04}
