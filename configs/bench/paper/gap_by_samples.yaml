# The paper's error gap for three numbers of clean images, at full size.
format_version: 1
seeds: [0, 1, 2, 3, 4]
error_gap: true
data: {dataset: cifar10, attack: trojan_wm}
attacks:
  resnet18:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
    model: {class_path: torchvision.models.resnet18, dict_kwargs: {num_classes: 10}}
defenses:
  ibau_paper_500_images: {init_args: {recipe: paper}, data: {defender_size: 500}}
  ibau_500_images: {data: {defender_size: 500}}
  ibau_paper_2500_images: {init_args: {recipe: paper}, data: {defender_size: 2500}}
  ibau_2500_images: {data: {defender_size: 2500}}
  ibau_paper_5000_images: {init_args: {recipe: paper}, data: {defender_size: 5000}}
  ibau_5000_images: {data: {defender_size: 5000}}
# From the paper's appendix.
published:
  resnet18:
    ibau_paper_500_images: {error_gap: 0.0167}
    ibau_paper_2500_images: {error_gap: 0.0071}
    ibau_paper_5000_images: {error_gap: 0.0035}
