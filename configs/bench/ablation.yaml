# The default without each of its parts, on weak and strong backdoors; without each space, on a victim
# where that space should matter; and the indirect term.
format_version: 1
seeds: [0]
attacks:
  many_weak: {from: many_weak.yaml}
  wrn_sig: {from: wild.yaml}
  resnet20_patch: {from: wild.yaml}
  wrn_grid: {from: wild.yaml}
  wrn_composite: {from: wild.yaml}
  l2_inv: {from: attacks_quick.yaml}
  smooth: {from: attacks_quick.yaml}
  wanet: {from: attacks_quick.yaml}
  semantic: {from: attacks_quick.yaml}
  cifar10_badnets: {from: released_victims.yaml}
defenses:
  ibau: {}
  no_per_class_deltas:
    only: &main [many_weak, wrn_sig, resnet20_patch]
    init_args:
      search: {class_path: SpaceSearch, init_args: {blind_share: 0}}
  no_inversion:
    only: *main
    init_args:
      search: {class_path: SpaceSearch, init_args: {spaces: [Faint], steps: 1, blind_share: 1}}
  no_augmentation:  # As many images get a δ as with it.
    only: *main
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {noise_share: 0, perturbed: 22}}
  no_penalty:
    only: *main
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {denial: 0}}
  larger_batches:
    only: *main
    init_args: {batch_scale: 4}
  indirect_term_always:  # A third of the steps, for the same cost.
    only: [many_weak]
    init_args:
      steps_per_round: 45
      indirect: {class_path: IndirectTerm, init_args: {steps: null}}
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
    only: *main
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
