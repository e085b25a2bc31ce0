package codec

import "math"

// milliwatts returns 10^(dBm/10), with the same bits on every CPU. The last bit
// of math.Pow differs between them, and would turn a retry into id_in_use.
func milliwatts(dBm float64) float64 {
	if !(math.Abs(dBm) < 4000) {
		return math.Exp(dBm) // 0, infinite or NaN
	}
	decibels := int(dBm + 4000.5) // the offset keeps the division below away from negative numbers
	x := (dBm - float64(decibels-4000)) * (math.Ln10 / 10)
	// Taylor's series for e^x, enough for |x| < 0.12, with its even and odd terms
	// summed side by side. FMA rounds the same way everywhere.
	square := x * x
	even := math.FMA(math.FMA(1.0/3628800, square, 1.0/40320), square, 1.0/720)
	even = math.FMA(math.FMA(even, square, 1.0/24), square, 1.0/2)
	odd := math.FMA(math.FMA(math.FMA(math.FMA(1.0/362880, square, 1.0/5040), square, 1.0/120), square, 1.0/6), square, 1)
	sum := 1 + math.FMA(odd, x, even*square)
	return float64(sum * decibelSteps[decibels%10] * math.Pow10(decibels/10-400))
}

// decibelSteps[i] is 10^(i/10).
var decibelSteps = [10]float64{
	1, 1.2589254117941672104, 1.5848931924611134852, 1.9952623149688796014, 2.5118864315095801111,
	3.1622776601683793320, 3.9810717055349725077, 5.0118723362727228500, 6.3095734448019324943, 7.9432823472428150207,
}
