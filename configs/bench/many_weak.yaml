# Eight weak backdoors in one network, beside a clean model that differs only in having no poison.
# Both are trained once. After that, one cleaning tests a defence against all eight.
format_version: 1
seeds: [0]
model: {class_path: ibau_lightning.models.WideResNet}
data: {dataset: cifar10, scoring_size: 1000}
references:
  honest_twin:
    weights: victims/many_weak_twin.pt
    train: &from_scratch {steps: 3000}
    data: {attack: null}
attacks:
  many_weak:
    weights: victims/many_weak.pt
    train: *from_scratch
    honest: honest_twin
defenses:
  ibau: {}
