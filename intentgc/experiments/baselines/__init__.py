"""The methods that `intentgc compare` sets beside IntentGC. The daily run imports none of them."""
