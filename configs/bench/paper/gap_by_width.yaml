# The paper's error gap for three widths of network, at full size.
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
  googlenet:
    train: *fifty_epochs
    model:
      class_path: torchvision.models.GoogLeNet
      init_args: {num_classes: 10, aux_logits: false, init_weights: true}
  densenet121:
    train: *fifty_epochs
    model: {class_path: torchvision.models.DenseNet, init_args: {num_classes: 10}}
defenses:
  ibau_paper: {}
  ibau: {}
# From the paper's appendix.
published:
  resnet18:
    ibau_paper: {error_gap: 0.0035}
  googlenet:
    ibau_paper: {error_gap: 0.0027}
  densenet121:
    ibau_paper: {error_gap: 0.0024}
