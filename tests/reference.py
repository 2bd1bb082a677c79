"""The neutral engine in plain Python, written from the manual. It shares no code with popsim."""

MODULUS = 2**64
GAMMA = 0x9E3779B97F4A7C15


def get_random_word(key, index):
    z = (key + (index + 1) * GAMMA) % MODULUS
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % MODULUS
    z = (z ^ z >> 27) * 0x94D049BB133111EB % MODULUS
    return z ^ z >> 31


def get_second_word(word):
    return word * GAMMA % MODULUS


def draw_parents(size, selfing, word):
    first, other = divmod(word * size * (size - 1) // MODULUS, size - 1)
    if get_second_word(word) // 2 < int(selfing * 2**63):
        return [first, first]
    return [first, other + (other >= first)]


def draw_homologs(rates, gamete_word):
    """Return the parent's homolog at each locus, given the recombination `rates` between loci."""
    homologs = [gamete_word >> 63]
    for locus, rate in enumerate(rates, start=1):
        if locus == 1:
            uniform = gamete_word % 2**63
        else:
            word_index, bit = divmod(locus, 64)
            digits = (
                get_random_word(gamete_word, 64 * word_index + digit) >> bit & 1
                for digit in range(1, 64)
            )
            uniform = int("".join(map(str, digits)), 2)
        homologs.append(homologs[-1] ^ (uniform < int(rate * 2**63)))
    return homologs


def draw_birth(size, selfing, rates, seed, replicate, generation, individual):
    """Return the two parents, and for each gamete the parent's homolog at every locus."""
    root = get_random_word(get_random_word(seed, 0), replicate)
    key = get_random_word(get_random_word(root, 0), generation)
    word = get_random_word((key + get_random_word(root, 1)) % MODULUS, individual)
    return draw_parents(size, selfing, get_random_word(key, individual)), [
        draw_homologs(rates, word),
        draw_homologs(rates, get_second_word(word)),
    ]


def simulate(size, selfing, rates, seed, replicate, generations):
    """Return the parents, homologs, founder alleles and heterozygosity of a whole record."""
    loci = range(len(rates) + 1)
    alleles = [
        [[2 * individual + slot for _ in loci] for slot in (0, 1)] for individual in range(size)
    ]
    parents = []
    homologs = []
    heterozygosity = [[1.0 for _ in loci]]
    for generation in reversed(range(generations)):
        births = [
            draw_birth(size, selfing, rates, seed, replicate, generation, individual)
            for individual in range(size)
        ]
        alleles = [
            [
                [alleles[pair[slot]][gametes[slot][locus]][locus] for locus in loci]
                for slot in (0, 1)
            ]
            for pair, gametes in births
        ]
        parents.insert(0, [pair for pair, _ in births])
        homologs.insert(0, [gametes for _, gametes in births])
        heterozygosity.insert(
            0, [sum(a[locus] != b[locus] for a, b in alleles) / size for locus in loci]
        )
    return parents, homologs, alleles, heterozygosity


def find_coalescence_time(parents, transmission, locus, x, y):
    """Return when chromosomes `x` and `y` coalesce, or None if they do not within the record."""
    for generation in range(len(parents)):
        x, y = (
            2 * int(parents[generation, individual, slot])
            + (int(transmission[generation, individual, slot, locus // 8]) >> locus % 8 & 1)
            for individual, slot in (divmod(x, 2), divmod(y, 2))
        )
        if x == y:
            return generation + 1
    return None
