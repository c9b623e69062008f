# Every attack against every defence on the digits, offline. The schedules are only long enough to
# show that everything runs: its scores rank nothing.
format_version: 1
seeds: [0]
model: &model
  class_path: ibau_lightning.models.SmallVGG
  init_args: {in_channels: 1, image_size: 16, dropout: false}
data: {dataset: digits, batch_size: 32}
references:
  never_poisoned:
    train: {steps: 150, seed: 1}
    data: {attack: null}
attacks:
  badnets:
    honest: never_poisoned
    weights: victims/smoke.pt
    train: {steps: 150}
  blend: &quick
    honest: never_poisoned
    train: {steps: 150}
  l0_inv: *quick
  l2_inv: *quick
  smooth: *quick
  trojan_sq: *quick
  trojan_wm: *quick
  semantic: *quick
  wanet:
    honest: never_poisoned
    train: {steps: 300}
  iab: *quick
  hidden_trigger:  # It needs the very network that its poisons were made against.
    honest: never_poisoned
    train:
      steps: 100
      weights: victims/smoke.pt
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.001}}
    data:
      attack: {class_path: HiddenTrigger, init_args: {random_position: false, epsilon: 0.8}}
      poison_ratio: 0.5
      surrogate: *model
      surrogate_weights: victims/smoke.pt
  all_to_all: *quick
  multi_trigger: *quick
  many_weak: {<<: *quick, data: {poison_ratio: 0.5}}
  # Digits are so easy that a faint trigger is never needed to learn them, so three are stronger.
  sig:
    <<: *quick
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: Sig, init_args: {amplitude: 1.0}}
          target: 0
          clean_label: true
  label_consistent:
    <<: *quick
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: LabelConsistent, init_args: {epsilon: 0.3}}
          target: 8
          clean_label: true
      poison_ratio: 0.085
  ftrojan: *quick
  bpp:
    <<: *quick
    data:
      attack:
        class_path: Attack
        init_args: {trigger: {class_path: Bpp, init_args: {levels: 4}}, target: 0}
  adaptive_blend:
    <<: *quick
    data: {poison_ratio: 0.05}
  source_specific: *quick
defenses:
  ibau:
    init_args: {effort: quick}
  ibau_paper:
    init_args: {rounds: 1, steps_per_round: 2}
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
      {steps_per_round: 20, batch_size: 32, search_steps: 30, search_batch_size: 4,
       check_images: 4}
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
  anp:
    init_args: *tuning
  d3:
    init_args: {rounds: 2, steps_per_round: 40, batch_size: 32}
