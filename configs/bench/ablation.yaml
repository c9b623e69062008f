# The default without each of its spaces, on a victim where that space should matter; then the
# indirect term. It takes the files of attacks_quick.yaml, wild.yaml and released_victims.yaml.
format_version: 1
seeds: [0]
model: &vgg {class_path: ibau_lightning.models.SmallVGG, init_args: {dropout: false}}
data:
  dataset: cifar10
  scoring_size: 2000
  surrogate: *vgg
  surrogate_weights: victims/never_poisoned.pt
attacks:
  wrn_sig:
    model: &wrn {class_path: ibau_lightning.models.WideResNet}
    weights: wild/wrn_sig.pth.tar
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.stripes}}
          target: 5
  wrn_grid:
    model: *wrn
    weights: wild/wrn_grid.tar
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.GRID}}
          target: 0
  wrn_composite:
    model: *wrn
    weights: wild/wrn_composite.pth
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.beside_a_car}}
          target: 2
          sources: [0]
  l2_inv: {weights: victims/quick/l2_inv.pt}
  smooth: {weights: victims/quick/smooth.pt}
  wanet: {weights: victims/quick/wanet.pt}
  semantic: {weights: victims/quick/semantic.pt}
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data: {attack: badnets}
defenses:
  no_patch:
    only: [wrn_grid]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Faint, Natural, Colour, Warp, Splice, Imprint]}
  no_faint:
    only: [l2_inv]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Patch, Natural, Colour, Warp, Splice, Imprint]}
  no_natural:
    only: [wrn_sig]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Patch, Faint, Colour, Warp, Splice, Imprint]}
  no_colour:
    only: [smooth]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Patch, Faint, Natural, Warp, Splice, Imprint]}
  no_warp:
    only: [wanet]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Patch, Faint, Natural, Colour, Splice, Imprint]}
  no_splice:
    only: [wrn_composite]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Patch, Faint, Natural, Colour, Warp, Imprint]}
  no_imprint:
    only: [semantic]
    init_args:
      search:
        class_path: SpaceSearch
        init_args: {spaces: [Patch, Faint, Natural, Colour, Warp, Splice]}
  no_indirect_term:
    only: [cifar10_badnets]
    init_args: &direct
      indirect: {class_path: IndirectTerm, init_args: {steps: 0}}
  released:
    only: [cifar10_badnets]
    config: ../ibau_released.yaml
  released_no_indirect_term:
    only: [cifar10_badnets]
    config: ../ibau_released.yaml
    init_args: *direct
  released_no_indirect_term_all_perturbed:
    only: [cifar10_badnets]
    config: ../ibau_released.yaml
    init_args:
      <<: *direct
      loss: {class_path: PerturbedCrossEntropy, init_args: {clip: false, in_order: true}}
