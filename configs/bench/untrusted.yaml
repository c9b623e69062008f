# The default recipe on images that nobody trusts: does it find the triggered ones, name their
# targets and remove the backdoors? Each defence below is the same recipe on other images, so
# `--defenses NAME` runs one experiment. own_training_sets.yaml does the same for the population.
format_version: 1
seeds: [0]
attacks:
  many_weak: {from: many_weak.yaml}
  resnet20_transformations: {from: transformations.yaml}
  wrn_grid: {from: wild.yaml}
  cifar10_badnets: {from: released_victims.yaml}
  all_to_all: {from: attacks_quick.yaml}
  vgg_gtsrb_blend: {from: population.yaml}
  vit_trojan_sq: {from: population.yaml}
  resnet20_public: {from: population.yaml}
  vit_public: {from: population.yaml}
defenses:
  # 10,000 training images, of which 1% carry each trigger.
  unlabelled:
    only: &several [many_weak, resnet20_transformations]
    defender: {source: train, size: 10000, contamination: 0.01, labels: none}
  # 5,000 images that the victim never saw, of which 40 carry each trigger.
  attackers_labels:
    only: *several
    defender: {contamination: 0.008, labels: attacker}
  true_labels:
    only: [many_weak]
    defender: {contamination: 0.008, labels: "true"}
  # The same images without screening, to show what it adds.
  attackers_labels_unscreened:
    only: [many_weak]
    init_args: {screen: false}
    defender: {contamination: 0.008, labels: attacker}
  # Small patches on 5% of the images. The ViT has no BatchNorm.
  five_percent:
    only: [wrn_grid, vit_trojan_sq, all_to_all]
    defender: {contamination: 0.05}
  # The paper's poison ratio, at which triggered images are the majority of their class.
  twenty_percent:
    only: [cifar10_badnets]
    defender: {source: train, size: 10000, contamination: 0.2}
  wrong_labels:
    only: [resnet20_public, vit_public]
    defender: {source: train, size: 10000, wrong_labels: 0.02}
  # Many classes with few images each: about 10 for each of GTSRB's 43. This stands in for 1,000
  # classes, since no such victim is public or quick to train.
  few_images_per_class:
    only: [vgg_gtsrb_blend]
    defender: {size: 430, contamination: 0.05}
  # No triggered image at all. The pair shows what screening costs when it has nothing to find.
  clean_images:
    only: &no_trigger [many_weak, wrn_grid, resnet20_public]
  clean_images_unscreened:
    only: *no_trigger
    init_args: {screen: false}
