# Does a backdoor come back? It takes the files of population.yaml.
format_version: 1
seeds: [0]
retuning: true
data: {dataset: cifar10, scoring_size: 1000}
attacks:
  resnet20_badnets: &resnet20
    model: {class_path: ibau_lightning.models.CifarResNet}
    mean: [0.485, 0.456, 0.406]
    std: [0.229, 0.224, 0.225]
    control: pytorch_resnet_cifar10/pretrained_models/resnet20-12fca82f.th
    weights: victims/resnet20_badnets.pt
    data: {attack: badnets, target: 8}
  resnet20_ftrojan:
    <<: *resnet20
    weights: victims/resnet20_ftrojan.pt
    data: {attack: ftrojan, target: 6}
defenses:
  ibau: {}
