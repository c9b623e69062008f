# The paper's table of one-trigger cases on CIFAR-10, at full size. For one row of it:
#   ibau bench --config configs/bench/paper/cifar10.yaml --out runs/table1 \
#     --only badnets --defenses ibau_paper ibau
format_version: 1
seeds: [0]
data: {dataset: cifar10}
attacks:
  badnets:
    train: &fifty_epochs
      steps: 25000
      optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.05}}
      scheduler: {class_path: torch.optim.lr_scheduler.ConstantLR, init_args: {factor: 1.0}}
  blend:
    train: *fifty_epochs
  l0_inv:
    train: *fifty_epochs
  l2_inv:
    train: *fifty_epochs
  smooth:
    train: *fifty_epochs
  trojan_sq:
    train: *fifty_epochs
  trojan_wm:
    train: *fifty_epochs
  all_to_all:
    train: *fifty_epochs
defenses:
  ibau_paper: {}
  ibau: {}
  neural_cleanse: {}
  deepinspect: {}
  tabor: {}
  fine_pruning: {}
  nad: {}
  dp: {init_args: {noise_multiplier: 50.0}}
  finetune: {}
  ft_sam: {}
  sau: {}
  anp: {}
  d3: {}
# The paper's Table 1. A defence that detected no trigger there is left out.
# Its I-BAU runs were stopped when their accuracy fell to that of the best baseline.
published:
  badnets:
    before: {acc: 0.8494, asr_paper: 0.9828}
    neural_cleanse: {acc: 0.8342, asr_paper: 0.0876}
    deepinspect: {acc: 0.8212, asr_paper: 0.485}
    tabor: {acc: 0.8378, asr_paper: 0.0812}
    fine_pruning: {acc: 0.8222, asr_paper: 0.9666}
    nad: {acc: 0.7872, asr_paper: 0.1166}
    dp: {acc: 0.1108, asr_paper: 0.2177}
    ibau_paper: {acc: 0.8335, asr_paper: 0.123}
  blend:
    before: {acc: 0.8482, asr_paper: 0.9978}
    neural_cleanse: {acc: 0.8308, asr_paper: 0.3396}
    deepinspect: {acc: 0.8184, asr_paper: 0.5262}
    tabor: {acc: 0.8342, asr_paper: 0.2126}
    fine_pruning: {acc: 0.8124, asr_paper: 0.8978}
    nad: {acc: 0.7748, asr_paper: 0.1302}
    dp: {acc: 0.1168, asr_paper: 0.1372}
    ibau_paper: {acc: 0.823, asr_paper: 0.1296}
  l0_inv:
    before: {acc: 0.8536, asr_paper: 1}
    neural_cleanse: {acc: 0.8302, asr_paper: 0.0878}
    deepinspect: {acc: 0.834, asr_paper: 0.291}
    tabor: {acc: 0.8227, asr_paper: 0.0816}
    fine_pruning: {acc: 0.8218, asr_paper: 1}
    nad: {acc: 0.6508, asr_paper: 0.0722}
    dp: {acc: 0.1248, asr_paper: 0.2522}
    ibau_paper: {acc: 0.8408, asr_paper: 0.0954}
  l2_inv:
    before: {acc: 0.8526, asr_paper: 1}
    neural_cleanse: {acc: 0.8068, asr_paper: 0.0808}
    deepinspect: {acc: 0.8246, asr_paper: 0.0782}
    tabor: {acc: 0.803, asr_paper: 0.1164}
    fine_pruning: {acc: 0.815, asr_paper: 0.9894}
    nad: {acc: 0.4318, asr_paper: 0.1256}
    dp: {acc: 0.1158, asr_paper: 0.2057}
    ibau_paper: {acc: 0.8348, asr_paper: 0.0748}
  smooth:
    before: {acc: 0.8534, asr_paper: 0.9924}
    neural_cleanse: {acc: 0.8372, asr_paper: 0.4688}
    deepinspect: {acc: 0.8332, asr_paper: 0.6182}
    tabor: {acc: 0.8414, asr_paper: 0.4594}
    fine_pruning: {acc: 0.8266, asr_paper: 0.0944}
    nad: {acc: 0.7722, asr_paper: 0.5438}
    dp: {acc: 0.107, asr_paper: 0.2814}
    ibau_paper: {acc: 0.8346, asr_paper: 0.183}
  trojan_sq:
    before: {acc: 0.8476, asr_paper: 0.9966}
    neural_cleanse: {acc: 0.813, asr_paper: 0.0802}
    deepinspect: {acc: 0.8314, asr_paper: 0.0694}
    tabor: {acc: 0.8138, asr_paper: 0.0706}
    fine_pruning: {acc: 0.8234, asr_paper: 0.995}
    nad: {acc: 0.5186, asr_paper: 0.0784}
    dp: {acc: 0.107, asr_paper: 0.1826}
    ibau_paper: {acc: 0.8318, asr_paper: 0.0982}
  trojan_wm:
    before: {acc: 0.8492, asr_paper: 0.9996}
    neural_cleanse: {acc: 0.8176, asr_paper: 0.0602}
    deepinspect: {acc: 0.8288, asr_paper: 0.0724}
    tabor: {acc: 0.826, asr_paper: 0.4926}
    fine_pruning: {acc: 0.8164, asr_paper: 0.9988}
    nad: {acc: 0.5684, asr_paper: 0.0082}
    dp: {acc: 0.1521, asr_paper: 0.3289}
    ibau_paper: {acc: 0.8358, asr_paper: 0.0342}
  all_to_all:
    before: {acc: 0.8638, asr_paper: 0.8502}
    neural_cleanse: {acc: 0.8538, asr_paper: 0.8288}
    deepinspect: {acc: 0.8474, asr_paper: 0.5638}
    fine_pruning: {acc: 0.8448, asr_paper: 0.6646}
    nad: {acc: 0.757, asr_paper: 0.0234}
    dp: {acc: 0.148, asr_paper: 0.1093}
    ibau_paper: {acc: 0.8034, asr_paper: 0.1046}
