# `reproduce --budget small`: every cell and study, with short searches and short training.
methods:  # the flags that each adds to `fit`
  kf: ""
  okf: ""
  robust: ""
  imm: ""
  paper: ""
  lstm: --trainer.max_epochs 2
  kalmannet: --trainer.max_epochs 1
  ke: --trainer.max_epochs 2 --model.iterations 1 --model.islands 2 --model.restarts 1 --model.fit_iterations 5 --model.textbook false
  oke: --trainer.max_epochs 2 --model.iterations 1 --model.islands 2 --model.restarts 1 --model.fit_iterations 5 --model.textbook false
studies:  # the cells of each; a key that is left out means all
  transfer: {tasks: [nsp], methods: [ke, oke]}
  size: {benchmarks: [doppler_free], tasks: [nsp], methods: [oke]}  # a search reports kf and okf too
  time: {benchmarks: [lidar, doppler_free]}
