-- The `struct` table, for binary records. Native sizes and byte order are those of x86-64.

local shared = ...
local bad_argument = shared.bad_argument

local struct = {}
shared.globals.struct = struct

local SIZES = { b = 1, B = 1, h = 2, H = 2, l = 8, L = 8, T = 8, f = 4, d = 8, x = 1, s = 0 }
local DEFAULT_SIZES = { i = 4, I = 4, c = 1 }
local SIGNED = { b = true, h = true, l = true, i = true }

type Visit = (
    letter: string,
    size: number,
    order: string,
    offset: number,
    padding: number
) -> number

-- Calls `visit` with each field's letter, size and byte order, the offset so far, and the padding
-- that the field needs. `visit` returns the offset after the field. Returns the final offset.
local function each_field(name: string, format: any, offset: number, visit: Visit): number
    local order, alignment = "<", 1
    for letter, digits in string.gmatch(shared.string_argument(format, 1, name), "([^ ])(%d*)") do
        local default = DEFAULT_SIZES[letter]
        local size = if default then tonumber(digits) or default else SIZES[letter]
        if letter == "<" or letter == ">" or letter == "=" then
            order = if letter == ">" then ">" else "<"
        elseif letter == "!" then
            alignment = math.max(tonumber(digits) or 8, 1)
        elseif not size then
            bad_argument(1, name, `invalid format option '{letter}'`)
        elseif letter ~= "c" and size > 32 then
            shared.raise(`integral size {size} is larger than limit of 32`)
        else
            local unit = if letter == "c" or size == 0 then 1 else math.min(size, alignment)
            offset = visit(letter, size, order, offset, -offset % unit)
        end
    end
    return offset
end

-- It wraps a number that does not fit.
local function packed_integer(number: number, size: number, order: string): string
    local bytes = table.create(size)
    number = if number - number == 0 then math.modf(number) else 0
    for at = 1, size do
        bytes[if order == "<" then at else size + 1 - at] = number % 256
        number //= 256
    end
    return string.char(unpack(bytes, 1, size))
end

local function unpacked_integer(bytes: string, is_signed: boolean?, order: string): number
    bytes = if order == "<" then string.reverse(bytes) else bytes
    local number = if is_signed and (string.byte(bytes) or 0) >= 128 then -1 else 0
    for at = 1, #bytes do
        number = number * 256 + string.byte(bytes, at)
    end
    return number
end

function struct.pack(format: any, ...: any): string
    local values, used, parts = { ... }, 0, {}
    each_field("pack", format, 0, function(letter, size, order, offset, padding)
        local bytes = "\0"
        used += if letter == "x" then 0 else 1
        if letter == "c" or letter == "s" then
            bytes = shared.string_argument(values[used], used + 1, "pack")
            if #bytes < size then
                bad_argument(used + 1, "pack", "string too short")
            end
            bytes = if size > 0 then string.sub(bytes, 1, size) else bytes
            bytes ..= if letter == "s" then "\0" else ""
        elseif letter ~= "x" then
            local number = shared.number_argument(values[used], used + 1, "pack")
            bytes = if letter == "f" or letter == "d"
                then string.pack(order .. letter, number)
                else packed_integer(number, size, order)
        end
        table.insert(parts, string.rep("\0", padding) .. bytes)
        return offset + padding + #bytes
    end)
    return table.concat(parts)
end

function struct.unpack(format: any, data: any, start: any): ...any
    data = shared.string_argument(data, 2, "unpack")
    start = math.floor(shared.number_argument(start or 1, 3, "unpack"))
    if not (start >= 1) then
        bad_argument(3, "unpack", "offset must be 1 or greater")
    end
    local values = {}
    local read: Visit = function(letter, size, order, offset, padding)
        offset += padding
        if letter == "c" and size == 0 then
            size = tonumber(table.remove(values) or "")
                or shared.raise("format 'c0' needs a previous size")
        elseif letter == "s" then
            local zero = string.find(data, "\0", offset + 1, true)
            size = (zero or shared.raise("unfinished string in data")) - offset
        end
        if not (size >= 0 and offset + size <= #data) then
            bad_argument(2, "unpack", "data string too short")
        end
        local bytes = string.sub(data, offset + 1, offset + size)
        if letter == "c" or letter == "s" then
            table.insert(values, if letter == "s" then string.sub(bytes, 1, -2) else bytes)
        elseif letter == "f" or letter == "d" then
            table.insert(values, (string.unpack(order .. letter, bytes)))
        elseif letter ~= "x" then
            table.insert(values, unpacked_integer(bytes, SIGNED[letter], order))
        end
        return offset + size
    end
    local last = each_field("unpack", format, start - 1, read)
    table.insert(values, last + 1)
    return unpack(values)
end

function struct.size(format: any): number
    return each_field("size", format, 0, function(letter, size, _, offset, padding)
        if letter == "s" then
            bad_argument(1, "size", "option 's' has no fixed size")
        elseif letter == "c" and size == 0 then
            bad_argument(1, "size", "option 'c0' has no fixed size")
        end
        return offset + padding + size
    end)
end
