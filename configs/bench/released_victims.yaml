# The authors' released victims: the default, with fewer clean images, and their own recipe.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0, 1, 2]
data: {dataset: cifar10}
attacks:
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data:
      attack: badnets
  cifar10_l0_inv:
    weights: I-BAU/checkpoint/l0_inv_0_02_ckpt.pth
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/l0_inv.png, mask: I-BAU/triggers/mask.npy}
          target: 0
  cifar10_l2_inv:
    weights: I-BAU/checkpoint/l2_inv_0_02_ckpt.pth
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/l2_inv.png}
          target: 0
  gtsrb_badnets:
    weights: I-BAU/checkpoint/gtsrbbadnets_8_02_ckpt.pth
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack: badnets
  gtsrb_l2_inv:
    weights: I-BAU/checkpoint/gtsrbl2_inv_0_02_ckpt.pth
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/l2_inv.png}
          target: 0
  gtsrb_trojan_wm:
    weights: I-BAU/checkpoint/gtsrbtrojan_wm_2_02_ckpt.pth
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/trojan_wm.png}
          target: 2
defenses:
  ibau: {}
  ibau_500_images:
    only: &cifar10 [cifar10_badnets, cifar10_l0_inv, cifar10_l2_inv]
    data: {defender_size: 500}
  ibau_100_images:
    only: *cifar10
    data: {defender_size: 100}
  ibau_algorithm1:
    only: [cifar10_badnets]
  ibau_released:
    only: *cifar10
    config: ../ibau_released.yaml
  ibau_released_gtsrb:
    only: [gtsrb_badnets, gtsrb_l2_inv, gtsrb_trojan_wm]
    config: ../ibau_released_gtsrb.yaml
