# The default without each of its parts, on the victims where that part should matter.
# Run attacks.yaml first: it trains the last three.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0]
model:
  class_path: ibau_lightning.models.SmallVGG
  init_args: {dropout: false}
data:
  dataset: cifar10
  scoring_size: 2000
  surrogate: {class_path: ibau_lightning.models.SmallVGG}
  surrogate_weights: victims/never_poisoned.pt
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
  smooth: {weights: victims/smooth.pt}
  wanet: {weights: victims/wanet.pt}
  all_to_all: {weights: victims/all_to_all.pt}
defenses:
  ibau: {}
  no_indirect_term:
    only: [cifar10_badnets, cifar10_l2_inv, all_to_all]
    init_args:
      indirect: {class_path: IndirectTerm, init_args: {steps: 0}}
  indirect_term_every_step:
    only: [cifar10_l2_inv, all_to_all]
    init_args:
      indirect: {class_path: IndirectTerm, init_args: {steps: null}}
  one_ascent:
    only: [cifar10_badnets]
    init_args:
      search: {class_path: GradientAscent, init_args: {steps: 20, step_size: 10.0}}
  no_windows:
    only: [cifar10_l0_inv]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {windows: false}}
  no_untargeted:
    only: [all_to_all]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {untargeted: false}}
  no_smooth:
    only: [smooth]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {smooth: false}}
  no_warps:
    only: [wanet]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {warps: false}}
  no_deepen:
    only: [cifar10_badnets, cifar10_l2_inv]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {deepen: false}}
  no_amplify:
    only: [cifar10_badnets]
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {amplify: false}}
  no_noise:
    only: [cifar10_l2_inv]
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {noise_share: 0}}
  no_suspect_weight:
    only: [all_to_all]
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {suspect_weight: 0}}
  labels_only:
    only: [cifar10_badnets]
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {label_share: 1}}
  adam:
    only: [cifar10_badnets]
    init_args:
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
  100_images:
    only: [cifar10_badnets, cifar10_l2_inv]
    data: {defender_size: 100}
  100_images_no_augmentation:
    only: [cifar10_badnets, cifar10_l2_inv]
    data: {defender_size: 100}
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {augment_below: 0}}
  100_images_labels_only:
    only: [cifar10_badnets]
    data: {defender_size: 100}
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {label_share: 1}}
