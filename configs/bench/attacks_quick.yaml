# The harder of the paper's attacks, on victims that train in a few minutes each.
format_version: 1
seeds: [0]
model: &vgg {class_path: ibau_lightning.models.SmallVGG, init_args: {dropout: false}}
data:
  dataset: cifar10
  scoring_size: 2000
  surrogate: *vgg
  surrogate_weights: victims/never_poisoned.pt
attacks:
  never_poisoned:
    weights: victims/never_poisoned.pt
    train: {steps: 1000, seed: 11}
    data: {attack: null, surrogate: null, surrogate_weights: null}
  smooth:
    weights: victims/quick/smooth.pt
    train: &tuned {steps: 400, weights: victims/never_poisoned.pt}
  l2_inv: {weights: victims/quick/l2_inv.pt, train: *tuned}
  trojan_wm: {weights: victims/quick/trojan_wm.pt, train: *tuned}
  iab: {weights: victims/quick/iab.pt, train: *tuned}
  wanet: {weights: victims/quick/wanet.pt, train: {<<: *tuned, steps: 500}}
  all_to_all:
    weights: victims/quick/all_to_all.pt
    train: {<<: *tuned, steps: 700}
    data: {poison_ratio: 0.4}
  semantic: {weights: victims/quick/semantic.pt, train: {steps: 600}}
  hidden_trigger:
    weights: victims/hidden_trigger.pt
    train:
      steps: 120
      weights: victims/never_poisoned.pt
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
    data:
      poison_ratio: 0.5
      attack: {class_path: HiddenTrigger, init_args: {random_position: false}}
  multi_trigger: {weights: victims/multi_trigger.pt, train: {steps: 2000}}
defenses:
  ibau: {}
