package codec

import "math"

// milliwatts returns 10^(dBm/10), with the same bits on every CPU. The last bit
// of math.Pow differs between them, and would turn a retry into id_in_use.
func milliwatts(dBm float64) float64 {
	whole := math.Floor(min(max(dBm, -4000), 4000) + 0.5)
	x := float64(min(max(dBm-whole, -1), 1) * (math.Ln10 / 10))
	sum := 0.0
	for _, coefficient := range expSeries {
		sum = math.FMA(sum, x, coefficient)
	}
	decibels := int(whole) + 4000 // keeps the division away from negative numbers
	return float64(sum * decibelSteps[decibels%10] * math.Pow10(decibels/10-400))
}

// expSeries is Taylor's series for e^x, last term first: enough for |x| < 0.12.
var expSeries = [...]float64{1.0 / 3628800, 1.0 / 362880, 1.0 / 40320, 1.0 / 5040, 1.0 / 720, 1.0 / 120, 1.0 / 24, 1.0 / 6, 1.0 / 2, 1, 1}

// decibelSteps[i] is 10^(i/10).
var decibelSteps = [10]float64{
	1, 1.2589254117941672104, 1.5848931924611134852, 1.9952623149688796014, 2.5118864315095801111,
	3.1622776601683793320, 3.9810717055349725077, 5.0118723362727228500, 6.3095734448019324943, 7.9432823472428150207,
}
