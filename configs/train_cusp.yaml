# The recipe of the shipped weights: spikeinterface-ml train cusp --config train_cusp
seed: 1000
device: auto
threads: 1
epochs: 120
steps_per_epoch: 500
batch_size: 96
optimizer: adam
weight_decay: 0.01
learning_rate: 0.004
schedule: cosine
architecture: lean
paper_window_ms: 50
channel_drift: true
sample_jitter: true
voltage_reversal: true
leave_one_out: true
