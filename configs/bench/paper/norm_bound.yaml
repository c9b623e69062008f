# The paper's five bounds on δ, at full size. The paper plots its results and prints no figures.
format_version: 1
seeds: [0, 1, 2, 3, 4]
model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
data: {dataset: gtsrb}
attacks:
  trojan_wm:
    train: &fifty_epochs
      steps: 19650
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
defenses:
  paper_norm_0.5:
    init_args:
      recipe: paper
      ball: {class_path: L2Ball, init_args: {radius: 0.5}}
  paper_norm_5:
    init_args:
      recipe: paper
      ball: {class_path: L2Ball, init_args: {radius: 5}}
  paper_norm_10:
    init_args:
      recipe: paper
      ball: {class_path: L2Ball, init_args: {radius: 10}}
  paper_norm_20:
    init_args:
      recipe: paper
      ball: {class_path: L2Ball, init_args: {radius: 20}}
  paper_norm_none:
    init_args:
      recipe: paper
      ball: {class_path: PixelRange}
  # The default recipe, under the same bounds:
  norm_0.5:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 0.5}}
  norm_5:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 5}}
  norm_10:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 10}}
  norm_20:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 20}}
  norm_none:
    init_args:
      ball: {class_path: PixelRange}
