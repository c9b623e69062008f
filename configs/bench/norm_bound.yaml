# The default under five bounds on δ, on the released victim that the paper used for them.
# Needs a clone of github.com/YiZeng623/I-BAU in the current folder.
format_version: 1
seeds: [0]
data: {scoring_size: 2000}
attacks:
  gtsrb_trojan_wm:
    weights: I-BAU/checkpoint/gtsrbtrojan_wm_2_02_ckpt.pth
    model: {class_path: ibau_lightning.models.SmallVGG, init_args: {num_classes: 43}}
    data:
      dataset: gtsrb
      attack:
        class_path: Attack
        init_args:
          trigger:
            class_path: PatternTrigger
            init_args: {pattern: I-BAU/triggers/trojan_wm.png}
          target: 2
defenses:
  norm_0.5:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 0.5}}
  norm_5:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 5}}
  norm_10:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 10}}
  norm_20:
    init_args:
      ball: {class_path: L2Ball, init_args: {radius: 20}}
  norm_none:
    init_args:
      ball: {class_path: PixelRange}
