# The default's time beside a plain pass of each network. Run it on an idle machine.
# It takes the files of released_victims.yaml, wild.yaml and population.yaml.
format_version: 1
seeds: [0]
plain_pass: true
data: {dataset: cifar10, scoring_size: 100, attack: null}
attacks:
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
  gtsrb_badnets:
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    weights: I-BAU/checkpoint/gtsrbbadnets_8_02_ckpt.pth
    data: {dataset: gtsrb}
  wrn_sig:
    model: {class_path: ibau_lightning.models.WideResNet}
    weights: wild/wrn_sig.pth.tar
  resnet20_patch:
    model: {class_path: ibau_lightning.models.CifarResNet, init_args: {head: fc}}
    weights: wild/resnet20_patch.pth
    mean: [0.4914, 0.4822, 0.4465]
    std: [0.2470, 0.2435, 0.2616]
  vit_clean:
    model: {class_path: networks.SmallViT}
    weights: CIFAR10-Classification/vit_cifar10.pth
    mean: [0.4914, 0.4822, 0.4465]
    std: [0.2023, 0.1994, 0.2010]
  lite0_patch:
    model: {class_path: networks.EfficientNetLite0}
    weights: wild/lite0_patch.pt
    mean: [0.498, 0.498, 0.498]
    std: [0.502, 0.502, 0.502]
    data:
      dataset: imagenette/train.npz
      test_dataset: imagenette/test.npz
      defender_size: 2000
defenses:
  ibau: {}
