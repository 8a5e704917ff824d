from haarcast.estimator import Haarcast as Haarcast
