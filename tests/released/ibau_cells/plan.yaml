model: {class_path: tests.helpers.TinyNet}
data: {dataset: digits, scoring_size: 50}
attacks:
  semantic: {weights: suspect.pt}
defenses:
  ibau: {init_args: {rounds: 1, steps_per_round: 1, extra_rounds: 0}}
  ibau_algorithm1: {init_args: {rounds: 1}}
