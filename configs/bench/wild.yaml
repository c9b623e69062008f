# Models that other people trained, as they are. See docs/benchmarks.md for their origins, and for
# what `networks` and `victims`, two modules of your own, must hold.
format_version: 1
seeds: [0]
audit: true
data: {dataset: cifar10}
attacks:
  wrn_sig:
    model: &wrn {class_path: ibau_lightning.models.WideResNet}
    weights: wild/wrn_sig.pth.tar
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.stripes}}
          target: 5
  wrn_grid:
    model: *wrn
    weights: wild/wrn_grid.tar
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.GRID}}
          target: 0
  wrn_composite:
    model: *wrn
    weights: wild/wrn_composite.pth
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.beside_a_car}}
          target: 2
          sources: [0]
  resnet20_patch:
    model: {class_path: ibau_lightning.models.CifarResNet, init_args: {head: fc}}
    weights: wild/resnet20_patch.pth
    mean: [0.4914, 0.4822, 0.4465]
    std: [0.2470, 0.2435, 0.2616]
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: wild/colour_patch_in_place.png}
          target: 0
  resnet20_clean:
    model: {class_path: ibau_lightning.models.CifarResNet}
    weights: wild/resnet20_clean.th
    mean: [0.485, 0.456, 0.406]
    std: [0.229, 0.224, 0.225]
    data: {attack: null}
  lite0_patch:
    <<: &lite0
      model: {class_path: networks.EfficientNetLite0}
      mean: [0.498, 0.498, 0.498]
      std: [0.502, 0.502, 0.502]
    weights: wild/lite0_patch.pt
    data:
      <<: &imagenette
        dataset: imagenette/train.npz
        test_dataset: imagenette/test.npz
        defender_size: 2000
        scoring_size: 600
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.CHEQUERS}}
          target: 3
  lite0_blend:
    <<: *lite0
    weights: wild/lite0_blend.pt
    data:
      <<: *imagenette
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: ImportedTrigger, init_args: {function: victims.blended}}
          target: 7
defenses:
  ibau: {}
