model: {class_path: tests.helpers.TinyNet}
data: {dataset: digits}
attacks:
  semantic: {weights: suspect.pt}
defenses:
  finetune: {init_args: {rounds: 1, steps_per_round: 1}}
