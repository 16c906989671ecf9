-- The `bit` table. It differs from Luau's `bit32` in that its results are signed, and its shifts
-- are taken modulo 32.

local shared = ...

local bit = {}
shared.globals.bit = bit

-- Adding this leaves no bits for a fraction, and so rounds to the nearest even integer.
local ROUNDER = 2 ^ 52 + 2 ^ 51

local function bits(value: any, position: number, name: string): number
    local wrapped = (shared.number_argument(value, position, name) + ROUNDER - ROUNDER) % 2 ^ 32
    return if wrapped == wrapped then wrapped else 0
end

local function signed(number: number): number
    return if number >= 2 ^ 31 then number - 2 ^ 32 else number
end

for name, operation in { tobit = bit32.bor, bnot = bit32.bnot, bswap = bit32.byteswap } do
    bit[name] = function(value: any): number
        return signed(operation(bits(value, 1, name)))
    end
end

for name, operation in { band = bit32.band, bor = bit32.bor, bxor = bit32.bxor } do
    bit[name] = function(...: any): number
        local values = table.pack(...)
        local result = bits(values[1], 1, name)
        for at = 2, values.n do
            result = operation(result, bits(values[at], at, name))
        end
        return signed(result)
    end
end

for name, operation in {
    lshift = bit32.lshift,
    rshift = bit32.rshift,
    arshift = bit32.arshift,
    rol = bit32.lrotate,
    ror = bit32.rrotate,
} do
    bit[name] = function(value: any, distance: any): number
        return signed(operation(bits(value, 1, name), bits(distance, 2, name) % 32))
    end
end

-- A negative number of digits asks for capitals.
function bit.tohex(value: any, digits: any): string
    digits = signed(bits(digits or 8, 2, "tohex"))
    local text = string.format(if digits < 0 then "%08X" else "%08x", bits(value, 1, "tohex"))
    return string.sub(text, 9 - math.min(math.abs(digits), 8))
end
