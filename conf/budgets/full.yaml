# `reproduce --budget full`: each method with the defaults of `fit`.
methods:  # the flags that each adds to `fit`
  kf: ""
  okf: ""
  robust: ""
  imm: ""
  paper: ""
  lstm: ""
  kalmannet: ""
  ke: ""
  oke: ""
studies:  # the cells of each; a key that is left out means all
  transfer: {methods: [lstm, kalmannet, ke, oke]}
  size: {benchmarks: [lidar, doppler_free], tasks: [nsp], methods: [okf, lstm, kalmannet, ke, oke]}
  time: {}
