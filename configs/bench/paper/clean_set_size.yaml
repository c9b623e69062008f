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
  ibau_2500: {class_path: IBAUModule, data: {defender_size: 2500}}
  neural_cleanse_2500: {class_path: NeuralCleanse, data: {defender_size: 2500}}
  deepinspect_2500: {class_path: DeepInspect, data: {defender_size: 2500}}
  tabor_2500: {class_path: TABOR, data: {defender_size: 2500}}
  fine_pruning_2500: {class_path: FinePruning, data: {defender_size: 2500}}
  nad_2500: {class_path: NAD, data: {defender_size: 2500}}
  ibau_500: {class_path: IBAUModule, data: {defender_size: 500}}
  neural_cleanse_500: {class_path: NeuralCleanse, data: {defender_size: 500}}
  deepinspect_500: {class_path: DeepInspect, data: {defender_size: 500}}
  tabor_500: {class_path: TABOR, data: {defender_size: 500}}
  fine_pruning_500: {class_path: FinePruning, data: {defender_size: 500}}
  nad_500: {class_path: NAD, data: {defender_size: 500}}
  ibau_100: {class_path: IBAUModule, data: {defender_size: 100}}
  neural_cleanse_100: {class_path: NeuralCleanse, data: {defender_size: 100}}
  deepinspect_100: {class_path: DeepInspect, data: {defender_size: 100}}
  tabor_100: {class_path: TABOR, data: {defender_size: 100}}
  fine_pruning_100: {class_path: FinePruning, data: {defender_size: 100}}
  nad_100: {class_path: NAD, data: {defender_size: 100}}
