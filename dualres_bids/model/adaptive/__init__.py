"""The adaptive model, which is the default method. It is ours (docs/method/adaptive.md).

The response is the field ``mu = a f`` on the n fine voxels. Image k, of m voxels, sees

    y_k = g_k W_k a (f + f_k) + c_k + n_k.                                   (A1)

    f     a stationary Gaussian field of variance 1, which all runs share        `prior`
    a     the local prior SD. The code holds a^2, and calls it the *strength*    `strength`
    f_k   the run's own change in the response, a smooth Gaussian field          `prior`
    W_k   the weights (m, n) with which its voxels average the fine ones         `scans`
    g_k   its *gain*, which is 1 for the fine image                              `parameters`
    c_k   its *offset*, one number for the whole map                             `scans`
    n_k   its noise, which is stationary and Gaussian, but correlated            `noise`

A fit is empirical Bayes, in these steps:

1. Each image's offset is estimated and subtracted (`scans`).
2. The gains, the correlation of f and each image's noise are estimated from the maps' empirical
   covariances (`parameters`, with `noise` and `moments`).
3. The strength is guessed from the smoothed maps, and renewed once from the posterior mean that
   this guess gives (`strength`, in `posterior`).
4. With all of those taken as known, the posterior is Gaussian. `system` solves for its mean, and
   `posterior` takes independent draws from it.
5. The posterior variance is estimated from those few draws, by pooling similar voxels (`variance`).

A *lag* is the offset between two voxels. A stationary covariance is held as a *table*: a 3D array
of its value at each lag, with the zero lag in the middle.

The model's constants were set by judgement, with all the people of docs/evidence/maps.md in view.
No search for them is on record. That page's tables `prediction`, `weak` and `intervals` test them.
"""
