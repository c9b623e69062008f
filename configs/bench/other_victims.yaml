# Another network, with other positions, sizes, targets and ratios, and with no backdoor at all.
format_version: 1
seeds: [0]
model: {class_path: ibau_lightning.models.SmallResNet}
data: {dataset: cifar10}
attacks:
  small_corner_patch:
    train: {steps: 700, seed: 1}
    data:
      poison_ratio: 0.1
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: BadNets, init_args: {size: 3, position: [1, 2]}}
          target: 4
  large_central_patch:
    train: {steps: 700, seed: 2}
    data:
      poison_ratio: 0.05
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: BadNets, init_args: {size: 6, position: [12, 15]}}
          target: 1
  faint_blend:
    train: {steps: 700, seed: 3}
    data:
      poison_ratio: 0.1
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: Blend, init_args: {alpha: 0.12, seed: 5}}
          target: 7
  never_poisoned:
    train: {steps: 700, seed: 4}
    data: {attack: null}
defenses:
  ibau: {}
