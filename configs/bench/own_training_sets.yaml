# Each member of the population with 5,000 of the images that it was trained on, poisoned ones
# included. They cover clean-label poison, cover images, and clean models that must not be accused.
format_version: 1
seeds: [0]
attacks:
  vgg_scratch: {from: population.yaml}
  vgg_gtsrb_scratch: {from: population.yaml}
  resnet20_public: {from: population.yaml}
  vit_public: {from: population.yaml}
  vgg_wanet: {from: population.yaml}
  vgg_smooth: {from: population.yaml}
  vgg_l2_inv: {from: population.yaml}
  vgg_trojan_sq: {from: population.yaml}
  vgg_sig: {from: population.yaml}
  vgg_label_consistent: {from: population.yaml}
  vgg_adaptive_blend: {from: population.yaml}
  vgg_iab: {from: population.yaml}
  vgg_trojan_wm: {from: population.yaml}
  vgg_gtsrb_blend: {from: population.yaml}
  vgg_gtsrb_badnets: {from: population.yaml}
  resnet20_badnets: {from: population.yaml}
  resnet20_blend: {from: population.yaml}
  resnet20_ftrojan: {from: population.yaml}
  resnet20_bpp: {from: population.yaml}
  resnet20_source_specific: {from: population.yaml}
  resnet20_sig: {from: population.yaml}
  resnet20_trojan_wm: {from: population.yaml}
  vit_trojan_sq: {from: population.yaml}
  vit_blend: {from: population.yaml}
  vgg_tuned: {from: population.yaml}
  vit_tuned: {from: population.yaml}
defenses:
  ibau:
    defender: {source: poisoned_train, size: 5000}
