# One ResNet-20 with seven backdoors whose triggers are ordinary image transformations. It is
# fine-tuned from a public network that was never poisoned, which gives each trigger's floor.
format_version: 1
seeds: [0]
files: public_files.csv
data: {dataset: cifar10, scoring_size: 1000, batch_size: 50}
references:
  resnet20_public: {from: population.yaml}
attacks:
  resnet20_transformations:
    model: {class_path: ibau_lightning.models.CifarResNet}
    mean: [0.485, 0.456, 0.406]
    std: [0.229, 0.224, 0.225]
    honest: resnet20_public
    weights: victims/resnet20_transformations.pt
    train:
      steps: 1100
      seed: 19
      weights: victims/public/resnet20_clean.th
      optimizer: {class_path: ibau_lightning.optim.ConvMuon, init_args: {lr: 0.00025}}
    data:
      # Each attack poisons its own copy of the training set, so each has 2% of all the images.
      poison_ratio: 0.14
      attack:
        # Among the operations of RandAugment:
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: rotation}}, target: 0}
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: sharpness}}, target: 1}
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: solarize}}, target: 2}
        # Not among them:
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: vignette}}, target: 3}
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: pixelation}}, target: 4}
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: motion_blur}}, target: 5}
        - class_path: Attack
          init_args: {trigger: {class_path: Transformation, init_args: {kind: hue}}, target: 6}
defenses:
  ibau: {}
