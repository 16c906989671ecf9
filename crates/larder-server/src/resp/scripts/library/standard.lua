-- Lua 5.1's standard library, from Luau's. A function is replaced where Luau's writes numbers
-- differently, keeps state, or could run for long without a check of the time limit.

local shared = ...
local globals, raise, bad_argument = shared.globals, shared.raise, shared.bad_argument
local number_argument = shared.number_argument

-- What a run may change. It is reset before each.
local current = {}
shared.current = current

-- The most byte comparisons that one step of a search may cost.
local LONGEST_STEP = 2 ^ 29

type Library = { [string]: any }
type Function = (...any) -> ...any

local function pick(from: Library, names: string, into: Library): Library
    for name in string.gmatch(names, "%S+") do
        into[name] = from[name]
    end
    return into
end

local function number_as_text(value: any): any
    if type(value) ~= "number" then
        return value
    elseif value % 1 == 0 and math.abs(value) < 1e14 then
        return tostring(value)
    end
    return string.format("%.14g", value)
end
shared.number_as_text = number_as_text

function shared.string_argument(value: any, position: number, name: string): string
    value = number_as_text(value)
    if type(value) ~= "string" then
        bad_argument(position, name, `string expected, got {type(value)}`)
    end
    return value
end
local string_argument = shared.string_argument

-- They are only read.
-- selene: allow(global_usage)
local base = _G
pick(base, "assert error gcinfo getmetatable ipairs next pairs rawequal rawget rawset", globals)
pick(base, "select setmetatable tonumber type unpack", globals)
globals._G, globals._VERSION, globals.__concat_operand = globals, "Lua 5.1", number_as_text

function globals.tostring(value: any): string
    return tostring(number_as_text(value))
end

-- The collector's settings would outlast the run, so they are ignored.
function globals.collectgarbage(option: any): number | boolean
    if option == "count" then
        return collectgarbage("count")
    elseif option == nil or option == "collect" or option == "step" then
        -- mlua adds this option.
        -- selene: allow(incorrect_standard_library_use, must_use)
        collectgarbage("collect")
    end
    return option == "step" or 0
end

function globals.loadstring(source: any): (Function?, string?)
    local body, why = shared.compile(string_argument(source, 1, "loadstring"))
    if body then
        return body
    end
    return nil, why
end

function globals.load(read: any): (Function?, string?)
    local pieces = {}
    repeat
        local piece = read() or ""
        table.insert(pieces, piece)
    until piece == ""
    return globals.loadstring(table.concat(pieces))
end

local strings = pick(string, "char", {})
globals.string = strings

for name, native in pick(string, "byte len lower rep reverse sub upper", {}) do
    strings[name] = function(text: any, ...: any): ...any
        return native(number_as_text(text), ...)
    end
end

-- Luau checks the time between the steps of a match, but one step can compare every byte of the
-- text with every byte of a set.
local function matching(name: string): Function
    local native = string[name]
    return function(text: any, pattern: any, ...: any): ...any
        text, pattern = string_argument(text, 1, name), string_argument(pattern, 2, name)
        if #text * #pattern > LONGEST_STEP and string.find(pattern, "[", 1, true) then
            raise("pattern too complex for a string of this length")
        end
        return native(text, pattern, ...)
    end
end
strings.match = matching("match")
strings.gmatch, strings.gfind = matching("gmatch"), matching("gmatch")

local find_pattern, substitute = matching("find"), matching("gsub")

function strings.gsub(text: any, pattern: any, with: any, most: any): (string, number)
    local function replacement(...: any): any
        return number_as_text(if type(with) == "table" then with[...] else with(...))
    end
    local is_computed = type(with) == "table" or type(with) == "function"
    local converted = if is_computed then replacement else number_as_text(with)
    -- In Lua 5.1, "%" before any other character gives that character. Luau refuses it.
    if type(converted) == "string" and string.find(converted, "%", 1, true) then
        converted = string.gsub(converted, "%%(.)", function(escaped: string): string?
            return if string.find(escaped, "[%d%%]") then nil else escaped
        end)
    end
    return substitute(text, pattern, converted, most)
end

-- Luau's search for plain text takes quadratic time at worst, and never checks it.
function strings.find(text: any, pattern: any, from: any, is_plain: any): ...any
    text, pattern = string_argument(text, 1, "find"), string_argument(pattern, 2, "find")
    if #text * #pattern <= LONGEST_STEP then
        return string.find(text, pattern, from, is_plain)
    elseif not is_plain and select(2, string.find(pattern, "^[^%^$*+?.(%[%%%-]*")) < #pattern then
        return find_pattern(text, pattern, from)
    end
    from = math.modf(number_argument(from or 1, 3, "find"))
    local skipped = if from > 0 then math.min(from - 1, #text) else 0
    if from < 0 then
        skipped = math.max(#text + from, 0)
    end
    local at = shared.search(text, pattern, skipped)
    if at then
        return skipped + at + 1, skipped + at + #pattern
    end
    return nil
end

function strings.format(template: any, ...: any): string
    template = string_argument(template, 1, "format")
    local values, position = table.pack(...), 0
    for conversion in string.gmatch(template, "%%[-+ #%d.]*(.?)") do
        if conversion ~= "%" then
            position += 1
        end
        if conversion == "s" or conversion == "q" then
            values[position] = number_as_text(values[position])
        end
    end
    return string.format(template, unpack(values, 1, values.n))
end

local tables = pick(table, "foreach foreachi getn insert maxn remove", {})
globals.table = tables

function tables.concat(list: any, separator: any, first: any, last: any): string
    if type(list) ~= "table" then
        bad_argument(1, "concat", `table expected, got {type(list)}`)
    end
    local texts, count = {}, 0
    for at = first or 1, last or #list do
        local text = number_as_text(rawget(list, at))
        if type(text) ~= "string" then
            raise(`invalid value ({type(text)}) at index {at} in table for 'concat'`)
        end
        count += 1
        texts[count] = text
    end
    return table.concat(texts, number_as_text(separator))
end

local function less(a: any, b: any): boolean
    return a < b
end

-- The time is checked only when the order is a function.
function tables.sort(list: any, order: any): ()
    table.sort(list, order or less)
end

local maths = pick(math, "abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge", {})
globals.math = pick(math, "ldexp log log10 max min modf pi pow rad sin sinh sqrt tan tanh", maths)
maths.mod = math.fmod

-- POSIX's lrand48, so that a seed gives the numbers that it gives in Redis. Its 48 bits are
-- multiplied in halves, whose products a double holds exactly.
local HALF = 2 ^ 24

local function lrand48(): number
    local seed = current.seed or math.floor(math.random() * HALF * HALF)
    local high, low = seed // HALF, seed % HALF
    local sum = low * 0xECE66D + 11
    seed = (high * 0xECE66D + low * 0x5DE + sum // HALF) % HALF * HALF + sum % HALF
    current.seed = seed
    return seed // 2 ^ 17
end

local function integer_argument(value: any, position: number, name: string): number
    return (math.modf(number_argument(value, position, name)))
end

function maths.randomseed(seed: any): ()
    current.seed = integer_argument(seed, 1, "randomseed") % 2 ^ 32 * 2 ^ 16 + 0x330E
end

function maths.random(...: any): number
    local count, fraction = select("#", ...), lrand48() % (2 ^ 31 - 1) / (2 ^ 31 - 1)
    if count == 0 then
        return fraction
    elseif count > 2 then
        raise("wrong number of arguments")
    end
    local least = if count == 2 then integer_argument((...), 1, "random") else 1
    local most = integer_argument((select(count, ...)), count, "random")
    if least > most then
        bad_argument(count, "random", "interval is empty")
    end
    return math.floor(fraction * (most - least + 1)) + least
end
