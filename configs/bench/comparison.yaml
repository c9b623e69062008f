# Every baseline but DP at its own paper's settings. A long schedule is cut towards 20 minutes
# on one CPU core, and has a note. efforts.yaml runs I-BAU on the same victims.
format_version: 1
seeds: [0]
plain_pass: true
attacks:
  cifar10_badnets: {from: released_victims.yaml}
  wrn_sig: {from: wild.yaml}
  resnet20_patch: {from: wild.yaml}
  resnet20_clean: {from: wild.yaml}
  resnet20_ftrojan: {from: population.yaml}
  resnet20_bpp: {from: population.yaml}
  vgg_adaptive_blend: {from: population.yaml}
defenses:
  uap_training:
    only: &first_three [cifar10_badnets, wrn_sig, resnet20_patch]
  # The cost of a mask needs about 50 checks to settle, so this cut keeps their number.
  neural_cleanse:
    note: cut to 625 steps
    init_args: &short_search {search_steps: 625, check_images: 200}
  tabor:
    only: *first_three
    note: cut to 625 steps; short of its paper
    init_args: *short_search
  deepinspect: {}
  fine_pruning: {}
  nad:
    only: [cifar10_badnets, wrn_sig, resnet20_patch, vgg_adaptive_blend]
    note: short of its paper
    # 10 and 20 epochs of 2,500 images.
    init_args: &nad {teacher_rounds: 10, rounds: 20, steps_per_round: 39, batch_size: 64}
  nad_slow:
    # At its paper's first rate of 0.1, a ResNet-20 forgets its task within one epoch.
    class_path: NAD
    note: a tenth of the rate
    only: [resnet20_patch, resnet20_clean, resnet20_ftrojan, resnet20_bpp]
    init_args:
      <<: *nad
      optimizer:
        class_path: torch.optim.SGD
        init_args: {lr: 0.01, momentum: 0.9, weight_decay: 0.0001, nesterov: true}
  # BackdoorBench gives the next four 100 epochs of 2,500 images: 1,000 steps of 256. A cut batch
  # keeps the number of steps.
  finetune:
    only: *first_three
    init_args: &hundred_epochs {rounds: 20, batch_size: 256}
  d3:
    only: *first_three
    note: short of its paper
    init_args: *hundred_epochs
  d3_weight_10:
    # The clean loss weighs 0.5 in its authors' config. At 10, their code divides the loss by 11.
    class_path: D3
    note: short of its paper
    only: [wrn_sig]
    init_args:
      <<: *hundred_epochs
      clean_weight: 10
      optimizer: {class_path: torch.optim.SGD, init_args: {lr: 0.000909, momentum: 0.9}}
  ft_sam:
    only: *first_three
    note: batch cut from 256 to 160; short of its paper
    init_args: {rounds: 20, batch_size: 160}
  sau:
    only: *first_three
    note: batch cut from 256 to 40; short of its paper
    init_args: {rounds: 20, batch_size: 40}
  anp:
    only: *first_three
    note: batch cut from 128 to 64; short of its paper
    init_args: {batch_size: 64}
