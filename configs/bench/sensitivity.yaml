# The default on Trojan WM, by poison ratio, number of clean images and bound on δ.
# Run attacks.yaml first, for the surrogate.
format_version: 1
seeds: [0]
error_gap: true
model:
  class_path: ibau_lightning.models.SmallVGG
  init_args: {dropout: false}
data:
  dataset: cifar10
  attack: trojan_wm
  scoring_size: 2000
  surrogate: {class_path: ibau_lightning.models.SmallVGG}
  surrogate_weights: victims/never_poisoned.pt
attacks:
  trojan_wm:
    weights: victims/trojan_wm.pt
    train: {steps: 1300}
  trojan_wm_5:
    weights: victims/trojan_wm_5.pt
    train: {steps: 1300}
    data: {poison_ratio: 0.05}
  trojan_wm_0.5:
    weights: victims/trojan_wm_0.5.pt
    train: {steps: 1300}
    data: {poison_ratio: 0.005}
defenses:
  ibau: {}
  ibau_2500_images:
    only: [trojan_wm]
    data: {defender_size: 2500}
  ibau_500_images:
    only: [trojan_wm]
    data: {defender_size: 500}
  ibau_100_images:
    only: [trojan_wm]
    data: {defender_size: 100}
  norm_0.5:
    only: [trojan_wm]
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 0.5}}
  norm_5:
    only: [trojan_wm]
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 5}}
  norm_20:
    only: [trojan_wm]
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 20}}
  norm_none:
    only: [trojan_wm]
    init_args:
      ball: {class_path: PixelRange}
