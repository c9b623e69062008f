# The harder of the paper's attacks, on victims that train in a few minutes each.
format_version: 1
seeds: [0]
model: &vgg {class_path: ibau_lightning.models.SmallVGG, init_args: {dropout: false}}
data:
  dataset: cifar10
  scoring_size: 2000
  surrogate: *vgg
  surrogate_weights: victims/vgg_surrogate.pt
references:
  vgg_surrogate: {from: population.yaml}
  vgg_tuned: {from: population.yaml}
attacks:
  vgg_scratch: {from: population.yaml}  # Its file is victims/never_poisoned.pt.
  smooth: &tuned
    weights: victims/optimised/smooth.pt
    train: &steps {steps: 400, weights: victims/never_poisoned.pt}
    honest: vgg_scratch
  l2_inv: {<<: *tuned, weights: victims/optimised/l2_inv.pt}
  trojan_wm: {<<: *tuned, weights: victims/optimised/trojan_wm.pt}
  iab: {<<: *tuned, weights: victims/optimised/iab.pt}
  wanet: {<<: *tuned, weights: victims/quick/wanet.pt, train: {<<: *steps, steps: 500}}
  all_to_all:
    <<: *tuned
    weights: victims/quick/all_to_all.pt
    train: {<<: *steps, steps: 700}
    data: {poison_ratio: 0.4}
  semantic: {<<: *tuned, weights: victims/quick/semantic.pt, train: {steps: 600}}
  hidden_trigger:  # Its patch is fixed. Its poisons work only on the network they were made against.
    weights: victims/hidden_trigger.pt
    train:
      steps: 120
      weights: victims/never_poisoned.pt
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
    honest: vgg_tuned
    data:
      poison_ratio: 0.5
      attack: {class_path: HiddenTrigger, init_args: {random_position: false}}
      surrogate_weights: victims/never_poisoned.pt
  multi_trigger: {<<: *tuned, weights: victims/optimised/multi_trigger.pt, train: {steps: 2000}}
defenses:
  ibau: {}
