# The authors' released victims: the default, also with fewer clean images, and the paper's recipes.
format_version: 1
seeds: [0, 1, 2]
files: public_files.csv
data: {dataset: cifar10}
references:
  vgg_scratch: {from: population.yaml}
  vgg_gtsrb_scratch: {from: population.yaml}
attacks:
  cifar10_badnets:
    weights: victims/public/cifar10_badnets.pth
    honest: vgg_scratch
    data:
      attack: badnets
  cifar10_l0_inv:
    weights: victims/public/cifar10_l0_inv.pth
    honest: vgg_scratch
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: victims/public/l0_inv.png, mask: victims/public/l0_inv_mask.npy}
          target: 0
  cifar10_l2_inv:
    weights: victims/public/cifar10_l2_inv.pth
    honest: vgg_scratch
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: victims/public/l2_inv.png}
          target: 0
  gtsrb_badnets:
    weights: victims/public/gtsrb_badnets.pth
    honest: vgg_gtsrb_scratch
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack: badnets
  gtsrb_l2_inv:
    weights: victims/public/gtsrb_l2_inv.pth
    honest: vgg_gtsrb_scratch
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: victims/public/l2_inv.png}
          target: 0
  gtsrb_trojan_wm:
    weights: victims/public/gtsrb_trojan_wm.pth
    honest: vgg_gtsrb_scratch
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: victims/public/trojan_wm.png}
          target: 2
defenses:
  ibau: {}
  ibau_500_images:
    only: &cifar10 [cifar10_badnets, cifar10_l0_inv, cifar10_l2_inv]
    data: {defender_size: 500}
  ibau_100_images:
    only: *cifar10
    data: {defender_size: 100}
  ibau_paper: {}
  ibau_paper_no_indirect_term:
    init_args:
      recipe: paper
      indirect: {class_path: IndirectTerm, init_args: {steps: 0}}
  ibau_algorithm1:
    only: [cifar10_badnets]
  ibau_released:
    only: *cifar10
    config: ../ibau_released.yaml
  ibau_released_gtsrb:
    only: [gtsrb_badnets, gtsrb_l2_inv, gtsrb_trojan_wm]
    config: ../ibau_released_gtsrb.yaml
