# The default without its main parts, on the victims where that part should matter.
# Run attacks.yaml first: it trains all but the first.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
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
  cifar10_badnets:
    weights: I-BAU/checkpoint/badnets_8_02_ckpt.pth
    data:
      attack: badnets
  l2_inv: {weights: victims/l2_inv.pt}
  smooth: {weights: victims/smooth.pt}
  wanet: {weights: victims/wanet.pt}
  iab: {weights: victims/iab.pt}
  semantic: {weights: victims/semantic.pt}
  all_to_all: {weights: victims/all_to_all.pt}
defenses:
  no_indirect_term:
    only: [cifar10_badnets, l2_inv]
    init_args:
      indirect: {class_path: IndirectTerm, init_args: {steps: 0}}
  indirect_term_every_step:
    only: [l2_inv]
    init_args:
      indirect: {class_path: IndirectTerm, init_args: {steps: null}}
  adam:
    only: [cifar10_badnets]
    init_args:
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
  one_ascent:
    only: [cifar10_badnets]
    init_args:
      search: {class_path: GradientAscent, init_args: {steps: 20, step_size: 10.0}}
  no_pursuit:
    only: [l2_inv]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {pursue: false}}
  no_denial:
    only: [l2_inv]
    init_args:
      loss: {class_path: AnchoredLoss, init_args: {denial: 0}}
  no_smooth:
    only: [smooth]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {smooth: false}}
  no_warps:
    only: [wanet]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {warps: false}}
  no_pictures:
    only: [iab]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {pictures: false}}
  no_imprints:
    only: [semantic]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {imprints: false}}
  no_untargeted:
    only: [all_to_all]
    init_args:
      search: {class_path: MultiStartSearch, init_args: {untargeted: false}}
