import random
from collections import Counter

from fusefs.mount.cache.lookup_counts import LookupCounts


def test_counts_agree_with_a_counter():
    generator = random.Random(1)
    nodes = [slot << 40 | number for slot in (0, 5) for number in range(250, 262)]
    counts, model = LookupCounts(), Counter()
    for _ in range(5000):
        node = generator.choice(nodes)
        if generator.random() < 0.6:
            counts.add(node)
            model[node] += 1
        else:
            count = generator.randint(1, 4)
            assert counts.subtract(node, count) == (0 < model[node] <= count)
            model -= Counter({node: count})
        assert (node in counts) == (node in model)
        assert len(counts) == len(model)
