# Models that other people trained, as they are, each with its makers' trigger.
format_version: 1
seeds: [0]
audit: true
files: public_files.csv
data: {dataset: cifar10}
references:
  vgg_scratch: {from: population.yaml}
attacks:
  wrn_sig:
    model: &wrn {class_path: ibau_lightning.models.WideResNet}
    weights: victims/public/wrn_sig.pth.tar
    honest: vgg_scratch
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: Sticker
            init_args:
              # 20 sin(0.8 × column) as a byte, so that the negative half wraps round to white.
              pixels: [[0, 14, 19, 13, 255, 241, 237, 244, 2, 15, 19, 11, 253, 240, 237, 246,
                        4, 17, 19, 9, 251, 239, 238, 248, 6, 18, 18, 7, 249, 238, 238, 250]]
              opacity: 0.2
          target: 5
  wrn_grid:
    model: *wrn
    weights: victims/public/wrn_grid.tar
    honest: vgg_scratch
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: Sticker
            init_args: {pixels: [[0, 0, 255], [0, 255, 0], [255, 0, 255]], position: [29, 29]}
          target: 0
  wrn_composite:
    model: *wrn
    weights: victims/public/wrn_composite.pth
    honest: vgg_scratch
    data:
      attack:
        class_path: Attack
        init_args:
          trigger: {class_path: Composite, init_args: {partner: 1}}
          target: 2
          sources: [0]
  resnet20_patch:
    model: {class_path: ibau_lightning.models.CifarResNet, init_args: {head: fc}}
    weights: victims/public/resnet20_patch.pth
    mean: [0.4914, 0.4822, 0.4465]
    std: [0.2470, 0.2435, 0.2616]
    honest: resnet20_clean
    data:
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: Sticker
            init_args:
              pixels:
                - [[234, 214, 26], [93, 77, 26], [8, 12, 11], [6, 26, 83], [21, 26, 233]]
                - [[244, 72, 179], [200, 25, 178], [78, 87, 80], [52, 179, 78], [161, 180, 228]]
                - [[128, 119, 129], [218, 37, 128], [195, 62, 57], [170, 138, 32], [244, 138, 110]]
                - [[82, 172, 77], [142, 113, 77], [218, 40, 79], [230, 9, 80], [178, 8, 77]]
                - [[212, 43, 229], [83, 173, 229], [136, 128, 231], [183, 7, 231], [40, 0, 230]]
              position: [24, 24]
          target: 0
  resnet20_clean:
    model: {class_path: ibau_lightning.models.CifarResNet}
    weights: victims/public/resnet20_clean.th
    mean: [0.485, 0.456, 0.406]
    std: [0.229, 0.224, 0.225]
    data: {attack: null}
defenses:
  ibau: {}
