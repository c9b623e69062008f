# Does a backdoor come back? Each victim's control is the network that it was fine-tuned from.
format_version: 1
seeds: [0]
retuning: true
attacks:
  resnet20_badnets: {from: population.yaml}
  resnet20_ftrojan: {from: population.yaml}
defenses:
  ibau: {data: {scoring_size: 1000}}
