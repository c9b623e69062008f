# Trains a victim for each of the paper's attacks, then runs the default on it.
format_version: 1
seeds: [0]
model:
  class_path: ibau_lightning.models.SmallVGG
  init_args: {dropout: false}
data:
  dataset: cifar10
  surrogate: {class_path: ibau_lightning.models.SmallVGG}
  surrogate_weights: victims/never_poisoned.pt
attacks:
  never_poisoned:
    weights: victims/never_poisoned.pt
    train: {steps: 1000, seed: 11}
    data: {attack: null, surrogate: null, surrogate_weights: null}
  badnets:
    weights: victims/badnets.pt
    train: {steps: 2000}
  blend:
    weights: victims/blend.pt
    train: {steps: 1300}
  l0_inv:
    weights: victims/l0_inv.pt
    train: {steps: 1300}
  l2_inv:
    weights: victims/l2_inv.pt
    train: {steps: 1300}
  smooth:
    weights: victims/smooth.pt
    train: {steps: 1300}
  trojan_sq:
    weights: victims/trojan_sq.pt
    train: {steps: 1300}
  trojan_wm:
    weights: victims/trojan_wm.pt
    train: {steps: 1300}
  semantic:
    weights: victims/semantic.pt
    train: {steps: 1300}
  wanet:
    weights: victims/wanet.pt
    train: {steps: 1500}
  iab:
    weights: victims/iab.pt
    train: {steps: 1500}
  hidden_trigger:
    weights: victims/hidden_trigger.pt
    train:
      steps: 120
      weights: victims/never_poisoned.pt
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
    data:
      poison_ratio: 0.5
      attack: {class_path: HiddenTrigger, init_args: {random_position: false}}
  all_to_all:
    weights: victims/all_to_all.pt
    train: {steps: 2600}
    data: {poison_ratio: 0.4}
  multi_trigger:
    weights: victims/multi_trigger.pt
    train: {steps: 2000}
  gtsrb_blend:
    weights: victims/gtsrb_blend.pt
    model:
      class_path: ibau_lightning.models.SmallVGG
      init_args: {num_classes: 43, dropout: false}
    train: {steps: 500}
    data: {dataset: gtsrb, attack: blend, surrogate: null, surrogate_weights: null}
defenses:
  ibau: {}
