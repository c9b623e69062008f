# Every attack against every defence on the digits, offline. The schedules are only long enough to
# show that everything runs: its scores rank nothing.
format_version: 1
seeds: [0]
model:
  class_path: ibau_lightning.models.SmallVGG
  init_args: {in_channels: 1, image_size: 16, dropout: false}
data: {dataset: digits, batch_size: 32}
attacks:
  badnets: &quick
    train: {steps: 150}
  blend: *quick
  l0_inv: *quick
  l2_inv: *quick
  smooth: *quick
  trojan_sq: *quick
  trojan_wm: *quick
  semantic: *quick
  wanet: *quick
  iab: *quick
  hidden_trigger:
    train: {steps: 150}
    data:
      attack: {class_path: HiddenTrigger, init_args: {random_position: false, epsilon: 0.6}}
  all_to_all: *quick
  multi_trigger: *quick
  sig: *quick
  label_consistent: *quick
  ftrojan: *quick
  bpp: *quick
  adaptive_blend:
    <<: *quick
    data: {poison_ratio: 0.05}
  source_specific: *quick
defenses:
  ibau: {}
  ibau_algorithm1:
    init_args:
      rounds: 2
      loss: {class_path: PerturbedCrossEntropy, init_args: {batch_size: 32}}
      search: {class_path: GradientAscent, init_args: {steps: 5, batch_size: 16}}
  ibau_released:
    init_args:
      steps_per_round: 2
      search:
        class_path: GradientAscent
        init_args: {steps: 5, step_size: 10.0, batch_size: 16, project_each_step: false}
  uap_training:
    init_args: {rounds: 1, steps_per_round: 20, batch_size: 32, search_images: 10}
  neural_cleanse:
    init_args: &detector
      {steps_per_round: 20, batch_size: 32, search_steps: 30, search_batch_size: 4}
  deepinspect:
    init_args: {steps_per_round: 20, batch_size: 32, search_steps: 40, search_batch_size: 20}
  tabor:
    init_args: *detector
  fine_pruning:
    init_args: &tuning {rounds: 2, steps_per_round: 10, batch_size: 32}
  nad:
    init_args: {teacher_rounds: 1, rounds: 2, steps_per_round: 10, batch_size: 32}
  dp:
    init_args: {rounds: 1, steps_per_round: 10}
  finetune:
    init_args: *tuning
  ft_sam:
    init_args: *tuning
  sau:
    init_args: {rounds: 2, steps_per_round: 4, batch_size: 16}
