package core

import "errors"

// ErrVersion means that stored data comes from a later release.
var ErrVersion = errors.New("it was written by a later release of fragpack; upgrade this program")

// ErrForeign means that a message on one of the workers' subjects was not written by a worker.
var ErrForeign = errors.New("no worker wrote it")

// ErrDamaged means that stored bytes are not what a worker wrote.
var ErrDamaged = errors.New("the data is damaged")
