"""What each kind of doubt on a bill means, for people."""

DOUBTS = {
    "interpolated": "Energy is spread evenly over a gap in the readings.",
    "anomaly": "A reading is doubted, and may not have counted.",
    "missing": "There are no readings, so no energy is billed.",
    "unpriced": "The series has no price, so this energy is not in the total.",
    "coarse_peak": "The peak is a mean over more than a quarter-hour. The true one may be higher.",
    "holidays_lapsed": "The tariff's list of dated holidays ends before this year.",
}
