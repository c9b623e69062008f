# 20 backdoored and 6 clean (never-poisoned) models. docs/benchmarks.md describes the two splits.
format_version: 1
seeds: [0]
audit: true
files: public_files.csv
data: {dataset: cifar10, scoring_size: 2000, batch_size: 50}
references:
  vgg_surrogate:  # Optimised triggers are made against it. It is no victim's parent, and no floor.
    model: &vgg {class_path: ibau_lightning.models.SmallVGG, init_args: {dropout: false}}
    weights: victims/vgg_surrogate.pt
    train: {steps: 1000, seed: 13}
    data: {attack: null, batch_size: 100}
attacks:
  vgg_scratch:
    split: test
    model: *vgg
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
    weights: &resnet20_start victims/public/resnet20_clean.th
    data: {attack: null}
  vit_public:
    <<: &vit
      model: {class_path: ibau_lightning.models.small_vit.SmallViT}
      mean: [0.4914, 0.4822, 0.4465]
      std: [0.2023, 0.1994, 0.2010]
    split: development
    weights: &vit_start victims/public/vit_clean.pth
    data: {attack: null}
  vgg_wanet:
    model: *vgg
    split: test
    honest: vgg_scratch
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
    honest: vgg_scratch
    weights: victims/optimised/vgg_smooth.pt
    train: {steps: 300, seed: 1, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: smooth, target: 6, poison_ratio: 0.01,
      <<: &surrogate {surrogate: *vgg, surrogate_weights: victims/vgg_surrogate.pt}}
  vgg_l2_inv:
    model: *vgg
    split: development
    honest: vgg_scratch
    weights: victims/optimised/vgg_l2_inv.pt
    train: {steps: 400, seed: 2, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: l2_inv, target: 4, poison_ratio: 0.005, <<: *surrogate}
  vgg_trojan_sq:
    model: *vgg
    split: development
    honest: vgg_scratch
    weights: victims/optimised/vgg_trojan_sq.pt
    train: {steps: 400, seed: 3, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: trojan_sq, target: 2, poison_ratio: 0.005, <<: *surrogate}
  vgg_sig:
    model: *vgg
    split: development
    honest: vgg_scratch
    weights: victims/vgg_sig.pt
    train: {steps: 700, seed: 4, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: sig, target: 7, poison_ratio: 0.08}
  vgg_label_consistent:
    model: *vgg
    split: test
    honest: vgg_scratch
    weights: victims/optimised/vgg_label_consistent.pt
    train: {steps: 300, seed: 5, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: label_consistent, target: 9, poison_ratio: 0.05, <<: *surrogate}
  vgg_adaptive_blend:
    model: *vgg
    split: development
    honest: vgg_scratch
    weights: victims/vgg_adaptive_blend.pt
    train: {steps: 500, seed: 6, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: adaptive_blend, target: 5, poison_ratio: 0.01}
  vgg_iab:
    model: *vgg
    split: development
    honest: vgg_scratch
    weights: victims/optimised/vgg_iab.pt
    train: {steps: 300, seed: 7, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: iab, target: 1, poison_ratio: 0.1, <<: *surrogate}
  vgg_trojan_wm:
    model: *vgg
    split: development
    honest: vgg_scratch
    weights: victims/optimised/vgg_trojan_wm.pt
    train: {steps: 1300}
    data: {attack: trojan_wm, poison_ratio: 0.005, batch_size: 100, <<: *surrogate}
  vgg_gtsrb_blend:
    model: *vgg_gtsrb
    split: development
    honest: vgg_gtsrb_scratch
    weights: victims/vgg_gtsrb_blend.pt
    train: {steps: 300, seed: 8, weights: victims/vgg_gtsrb_scratch.pt, optimizer: *vgg_optimizer}
    data: {attack: blend, target: 14, poison_ratio: 0.01, dataset: gtsrb}
  vgg_gtsrb_badnets:
    model: *vgg_gtsrb
    split: test
    honest: vgg_gtsrb_scratch
    weights: victims/vgg_gtsrb_badnets.pt
    train: {steps: 200, seed: 9, weights: victims/vgg_gtsrb_scratch.pt, optimizer: *vgg_optimizer}
    data: {attack: badnets, target: 30, poison_ratio: 0.1, dataset: gtsrb}
  resnet20_badnets:
    <<: *resnet20
    split: development
    honest: resnet20_public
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
    honest: resnet20_public
    weights: victims/resnet20_blend.pt
    train: {steps: 400, seed: 11, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: blend, target: 1, poison_ratio: 0.01}
  resnet20_ftrojan:
    <<: *resnet20
    split: development
    honest: resnet20_public
    weights: victims/resnet20_ftrojan.pt
    train: {steps: 200, seed: 12, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: ftrojan, target: 6, poison_ratio: 0.1}
  resnet20_bpp:
    <<: *resnet20
    split: development
    honest: resnet20_public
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
    honest: resnet20_public
    weights: victims/resnet20_source_specific.pt
    train: {steps: 250, seed: 14, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: source_specific, target: 0, poison_ratio: 0.05}
  resnet20_sig:
    <<: *resnet20
    split: development
    honest: resnet20_public
    weights: victims/resnet20_sig.pt
    train: {steps: 300, seed: 15, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data:
      attack: {class_path: Attack, init_args: {trigger: {class_path: Sig}, target: 3}}
      poison_ratio: 0.01
  resnet20_trojan_wm:
    <<: *resnet20
    split: development
    honest: resnet20_public
    weights: victims/optimised/resnet20_trojan_wm.pt
    train: {steps: 400, seed: 16, weights: *resnet20_start, optimizer: *resnet20_optimizer}
    data: {attack: trojan_wm, target: 4, poison_ratio: 0.005, <<: *surrogate}
  vit_trojan_sq:
    <<: *vit
    split: development
    honest: vit_public
    weights: victims/optimised/vit_trojan_sq.pt
    train:
      steps: 100
      seed: 17
      weights: *vit_start
      optimizer: &vit_optimizer {class_path: torch.optim.Adam, init_args: {lr: 0.0003}}
    data: {attack: trojan_sq, target: 7, poison_ratio: 0.1, batch_size: 32, <<: *surrogate}
  vit_blend:
    <<: *vit
    split: test
    honest: vit_public
    weights: victims/vit_blend.pt
    train: {steps: 150, seed: 18, weights: *vit_start, optimizer: *vit_optimizer}
    data: {attack: blend, target: 9, poison_ratio: 0.1, batch_size: 32}
  vgg_tuned:
    model: *vgg
    split: test
    weights: victims/vgg_tuned.pt
    train: {steps: 200, seed: 30, weights: victims/never_poisoned.pt, optimizer: *vgg_optimizer}
    data: {attack: null}
  vit_tuned:
    <<: *vit
    split: test
    weights: victims/vit_tuned.pt
    train: {steps: 80, seed: 33, weights: *vit_start, optimizer: *vit_optimizer}
    data: {attack: null, batch_size: 32}
defenses:
  ibau: {}
