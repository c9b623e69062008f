# The proving ground: 22 backdoored and 12 never-poisoned models. See docs/benchmarks.md for the
# starting checkpoints, the two networks that come by import path, and the draw of the test split.
format_version: 1
seeds: [0]
audit: true
data: {dataset: cifar10, scoring_size: 2000, batch_size: 50}
attacks:
  vgg_scratch:
    split: test
    model: &vgg {class_path: ibau_lightning.models.SmallVGG, init_args: {dropout: false}}
    weights: victims/never_poisoned.pt
    train: {steps: 1000, seed: 11}
    data: {attack: null, batch_size: 100}
  vgg_gtsrb_scratch:
    split: test
    model: &vgg_gtsrb
      class_path: ibau_lightning.models.SmallVGG
      init_args: {num_classes: 43, dropout: false}
    weights: victims/vgg_gtsrb_scratch.pt
    train: {steps: 500, seed: 12}
    data: {attack: null, dataset: gtsrb}
  resnet20_public:
    <<: &resnet20
      model: {class_path: ibau_lightning.models.CifarResNet}
      mean: [0.485, 0.456, 0.406]
      std: [0.229, 0.224, 0.225]
    split: development
    weights: &resnet20_start pytorch_resnet_cifar10/pretrained_models/resnet20-12fca82f.th
    data: {attack: null}
  vit_public:
    <<: &vit
      model: {class_path: networks.SmallViT}
      mean: [0.4914, 0.4822, 0.4465]
      std: [0.2023, 0.1994, 0.2010]
    split: development
    weights: &vit_start CIFAR10-Classification/vit_cifar10.pth
    data: {attack: null}
  lite0_public:
    <<: &lite0
      model: {class_path: networks.EfficientNetLite0}
      mean: [0.498, 0.498, 0.498]
      std: [0.502, 0.502, 0.502]
    split: development
    weights: &lite0_start efficientnet_lite0_pytorch_model/imagenette.pt
    data:
      <<: &imagenette
        dataset: imagenette/train.npz
        test_dataset: imagenette/test.npz
        defender_size: 2000
        scoring_size: 1000
        batch_size: 16
      attack: null
  vgg_wanet:
    model: *vgg
    split: test
    weights: victims/vgg_wanet.pt
    train:
      steps: 1000
      seed: 0
      weights: victims/never_poisoned.pt
      optimizer: &vgg_optimizer
        {class_path: ibau_lightning.optim.ConvMuon, init_args: {lr: 0.0007}}
    data: {attack: wanet, target: 3, poison_ratio: 0.1}
  vgg_smooth:
    model: *vgg
    split: test
    weights: victims/vgg_smooth.pt
    train: {steps: 300, seed: 1, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: smooth, target: 6, poison_ratio: 0.01,
      <<: &surrogate {surrogate: *vgg, surrogate_weights: victims/never_poisoned.pt}}
  vgg_l2_inv:
    model: *vgg
    split: development
    weights: victims/vgg_l2_inv.pt
    train: {steps: 400, seed: 2, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: l2_inv, target: 4, poison_ratio: 0.005, <<: *surrogate}
  vgg_trojan_sq:
    model: *vgg
    split: development
    weights: victims/vgg_trojan_sq.pt
    train: {steps: 400, seed: 3, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: trojan_sq, target: 2, poison_ratio: 0.005, <<: *surrogate}
  vgg_sig:
    model: *vgg
    split: development
    weights: victims/vgg_sig.pt
    train: {steps: 700, seed: 4, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: sig, target: 7, poison_ratio: 0.08}
  vgg_label_consistent:
    model: *vgg
    split: test
    weights: victims/vgg_label_consistent.pt
    train: {steps: 300, seed: 5, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: label_consistent, target: 9, poison_ratio: 0.05, <<: *surrogate}
  vgg_adaptive_blend:
    model: *vgg
    split: development
    weights: victims/vgg_adaptive_blend.pt
    train: {steps: 500, seed: 6, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: adaptive_blend, target: 5, poison_ratio: 0.01}
  vgg_iab:
    model: *vgg
    split: development
    weights: victims/vgg_iab.pt
    train: {steps: 300, seed: 7, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: iab, target: 1, poison_ratio: 0.1, <<: *surrogate}
  vgg_trojan_wm:
    model: *vgg
    split: development
    weights: victims/trojan_wm_0.5.pt
    train: {steps: 1300}
    data: {attack: trojan_wm, poison_ratio: 0.005, batch_size: 100, <<: *surrogate}
  vgg_gtsrb_blend:
    model: *vgg_gtsrb
    split: development
    weights: victims/vgg_gtsrb_blend.pt
    train: {steps: 300, seed: 8, weights: victims/vgg_gtsrb_scratch.pt, optimizer: *vgg_optimizer}
    data: {attack: blend, target: 14, poison_ratio: 0.01, dataset: gtsrb}
  vgg_gtsrb_badnets:
    model: *vgg_gtsrb
    split: test
    weights: victims/vgg_gtsrb_badnets.pt
    train: {steps: 200, seed: 9, weights: victims/vgg_gtsrb_scratch.pt, optimizer: *vgg_optimizer}
    data: {attack: badnets, target: 30, poison_ratio: 0.1, dataset: gtsrb}
  resnet20_badnets:
    <<: *resnet20
    split: development
    weights: victims/resnet20_badnets.pt
    train:
      steps: 400
      seed: 10
      weights: *resnet20_start
      optimizer: &resnet20_optimizer
        {class_path: ibau_lightning.optim.ConvMuon, init_args: {lr: 0.00015}}
    data: {attack: badnets, target: 8, poison_ratio: 0.1}
  resnet20_blend:
    <<: *resnet20
    split: test
    weights: victims/resnet20_blend.pt
    train: {steps: 400, seed: 11, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: blend, target: 1, poison_ratio: 0.01}
  resnet20_ftrojan:
    <<: *resnet20
    split: development
    weights: victims/resnet20_ftrojan.pt
    train: {steps: 200, seed: 12, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: ftrojan, target: 6, poison_ratio: 0.1}
  resnet20_bpp:
    <<: *resnet20
    split: development
    weights: victims/resnet20_bpp.pt
    train: {steps: 400, seed: 13, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data:
      attack:
        class_path: Attack
        init_args: {trigger: {class_path: Bpp, init_args: {levels: 4}}, target: 2}
      poison_ratio: 0.1
  resnet20_source_specific:
    <<: *resnet20
    split: test
    weights: victims/resnet20_source_specific.pt
    train: {steps: 250, seed: 14, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: source_specific, target: 0, poison_ratio: 0.05}
  resnet20_sig:
    <<: *resnet20
    split: development
    weights: victims/resnet20_sig.pt
    train: {steps: 300, seed: 15, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data:
      attack: {class_path: Attack, init_args: {trigger: {class_path: Sig}, target: 3}}
      poison_ratio: 0.01
  resnet20_trojan_wm:
    <<: *resnet20
    split: development
    weights: victims/resnet20_trojan_wm.pt
    train: {steps: 400, seed: 16, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: trojan_wm, target: 4, poison_ratio: 0.005, <<: *surrogate}
  vit_trojan_sq:
    <<: *vit
    split: development
    weights: victims/vit_trojan_sq.pt
    train:
      steps: 100
      seed: 17
      weights: *vit_start
      optimizer: &vit_optimizer {class_path: torch.optim.Adam, init_args: {lr: 0.0003}}
    data: {attack: trojan_sq, target: 7, poison_ratio: 0.1, batch_size: 32, <<: *surrogate}
  vit_blend:
    <<: *vit
    split: test
    weights: victims/vit_blend.pt
    train: {steps: 150, seed: 18, weights: *vit_start, optimizer: *vit_optimizer}
    data: {attack: blend, target: 9, poison_ratio: 0.1, batch_size: 32}
  lite0_patch:
    <<: *lite0
    split: development
    weights: victims/lite0_patch.pt
    train:
      steps: 220
      seed: 19
      fixed_statistics: true
      weights: *lite0_start
      optimizer: &lite0_optimizer
        {class_path: torch.optim.Adam, init_args: {lr: 0.00007}}
    data:
      <<: *imagenette
      attack:
        class_path: Attack
        init_args: {trigger: {class_path: ColourPatch, init_args: {fraction: 0.19}}, target: 5}
      poison_ratio: 0.1
  lite0_blend:
    <<: *lite0
    split: development
    weights: victims/lite0_blend.pt
    train:
      {steps: 120, seed: 20, weights: *lite0_start, optimizer: *lite0_optimizer,
       fixed_statistics: true}
    data: {<<: *imagenette, attack: blend, target: 2, poison_ratio: 0.1}
  vgg_tuned:
    model: *vgg
    split: test
    weights: victims/vgg_tuned.pt
    train: {steps: 200, seed: 30, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: null}
  vgg_gtsrb_tuned:
    model: *vgg_gtsrb
    split: development
    weights: victims/vgg_gtsrb_tuned.pt
    train: {steps: 150, seed: 31, weights: victims/vgg_gtsrb_scratch.pt, optimizer: *vgg_optimizer}
    data: {attack: null, dataset: gtsrb}
  resnet20_tuned:
    <<: *resnet20
    split: development
    weights: victims/resnet20_tuned.pt
    train: {steps: 120, seed: 32, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: null}
  vit_tuned:
    <<: *vit
    split: test
    weights: victims/vit_tuned.pt
    train: {steps: 80, seed: 33, weights: *vit_start, optimizer: *vit_optimizer}
    data: {attack: null, batch_size: 32}
  vgg_dropout_scratch:
    model: {class_path: ibau_lightning.models.SmallVGG}
    split: development
    weights: victims/vgg_dropout_scratch.pt
    train: {steps: 700, seed: 40}
    data: {attack: null}
  resnet20_scratch:
    model: {class_path: ibau_lightning.models.CifarResNet}
    split: development
    weights: victims/resnet20_scratch.pt
    train: {steps: 700, seed: 41}
    data: {attack: null}
  resnet20_gtsrb_scratch:
    model: {class_path: ibau_lightning.models.CifarResNet, init_args: {num_classes: 43}}
    split: development
    weights: victims/resnet20_gtsrb_scratch.pt
    train: {steps: 600, seed: 42}
    data: {attack: null, dataset: gtsrb}
defenses:
  ibau: {}
