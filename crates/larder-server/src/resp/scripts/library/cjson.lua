-- The `cjson` table. It is written in Lua so that the limits on time and memory cover it.

local shared = ...
local current, null, raise = shared.current, shared.null, shared.raise
local byte, find, sub = string.byte, string.find, string.sub

local cjson = { null = null, _NAME = "cjson", _VERSION = "2.1.0" }
shared.globals.cjson = cjson

local DEFAULTS = {
    encode_max_depth = 1000,
    decode_max_depth = 1000,
    encode_number_precision = 14,
    encode_keep_buffer = true,
    encode_invalid_numbers = false,
    decode_invalid_numbers = true,
    sparse_convert = false,
    sparse_ratio = 2,
    sparse_safe = 10,
}

local function settings(): typeof(DEFAULTS)
    return current.json or DEFAULTS
end

-- Changes a setting for this run, unless `value` is nil, and returns the setting.
local function configure(name: string, value: any, least: number?, most: number?): any
    if value == nil then
        return settings()[name]
    elseif least then
        value = math.floor(shared.number_argument(value, 1, name))
        if not (value >= least and value <= most) then
            shared.bad_argument(1, name, `expected integer between {least} and {most}`)
        end
    elseif value == "on" or value == "off" then
        value = value == "on"
    elseif type(value) ~= "boolean" and (value ~= "null" or name ~= "encode_invalid_numbers") then
        shared.bad_argument(1, name, "invalid option")
    end
    current.json = table.clone(settings())
    current.json[name] = value
    return value
end

local LARGEST = 2 ^ 31 - 1

for name, range in {
    encode_max_depth = { 1, LARGEST },
    decode_max_depth = { 1, LARGEST },
    encode_number_precision = { 1, 14 },
    encode_keep_buffer = {},
    encode_invalid_numbers = {},
    decode_invalid_numbers = {},
} do
    cjson[name] = function(value: any): any
        return configure(name, value, unpack(range))
    end
end

function cjson.encode_sparse_array(convert: any, ratio: any, safe: any): (boolean, number, number)
    return configure("sparse_convert", convert),
        configure("sparse_ratio", ratio, 0, LARGEST),
        configure("sparse_safe", safe, 0, LARGEST)
end

-- Encoding

local ESCAPED, UNESCAPED = { ["\127"] = "\\u007f" }, {}
for code = 0, 31 do
    ESCAPED[string.char(code)] = string.format("\\u%04x", code)
end
for letter, character in string.gmatch('""\\\\//b\bf\fn\nr\rt\t', "(.)(.)") do
    ESCAPED[character], UNESCAPED[letter] = "\\" .. letter, character
end

local function string_as_json(text: string): string
    local _, plain = find(text, '^[^%c"\\/]*')
    return '"' .. (if plain == #text then text else string.gsub(text, '[%c"\\/]', ESCAPED)) .. '"'
end

local function number_as_json(number: number): string
    if number - number ~= 0 then
        local policy = settings().encode_invalid_numbers
        if not policy then
            raise("Cannot serialise number: must not be NaN or Inf")
        elseif policy == "null" then
            return "null"
        elseif number ~= number then
            return "nan"
        end
    end
    local precision = settings().encode_number_precision
    return if precision == 14
        then shared.number_as_text(number)
        else string.format(`%.{precision}g`, number)
end

-- Zero for a table that is to be an object.
local function array_length(value: { [any]: any }): number
    local length, count = 0, 0
    for key in next, value do
        if type(key) ~= "number" or key < 1 or key % 1 ~= 0 then
            return 0
        end
        length, count = math.max(length, key), count + 1
    end
    local rules = settings()
    local longest = math.max(count * rules.sparse_ratio, rules.sparse_safe)
    if rules.sparse_ratio == 0 or length <= longest then
        return length
    elseif not rules.sparse_convert then
        raise("Cannot serialise table: excessively sparse array")
    end
    return 0
end

local function key_as_json(key: any): string
    if type(key) == "number" then
        return '"' .. number_as_json(key) .. '"'
    elseif type(key) ~= "string" then
        raise(`Cannot serialise {type(key)}: table key must be a number or string`)
    end
    return string_as_json(key)
end

local function encode(value: any, depth: number): string
    local kind = type(value)
    if kind == "string" then
        return string_as_json(value)
    elseif kind == "number" then
        return number_as_json(value)
    elseif kind == "boolean" then
        return tostring(value)
    elseif value == nil or value == null then
        return "null"
    elseif kind ~= "table" then
        raise(`Cannot serialise {kind}: type not supported`)
    elseif depth > settings().encode_max_depth then
        raise(`Cannot serialise, excessive nesting ({depth})`)
    end
    local parts, length = {}, array_length(value)
    if length > 0 then
        for at = 1, length do
            parts[at] = encode(rawget(value, at), depth + 1)
        end
        return "[" .. table.concat(parts, ",") .. "]"
    end
    for key, item in next, value do
        table.insert(parts, key_as_json(key) .. ":" .. encode(item, depth + 1))
    end
    return "{" .. table.concat(parts, ",") .. "}"
end

function cjson.encode(...: any): string
    if select("#", ...) ~= 1 then
        shared.bad_argument(1, "encode", "expected 1 argument")
    end
    return encode(..., 1)
end

-- Decoding. A token is its kind, where it starts, where the next may start, and its value. The
-- kinds are as errors name them, and a faulty token's kind says what is wrong.

local PUNCTUATION = {
    [byte("{")] = "T_OBJ_BEGIN",
    [byte("}")] = "T_OBJ_END",
    [byte("[")] = "T_ARR_BEGIN",
    [byte("]")] = "T_ARR_END",
    [byte(":")] = "T_COLON",
    [byte(",")] = "T_COMMA",
}
local QUOTE, BACKSLASH, SPACE = byte('"\\ ', 1, 3)

local function code_unit(text: string, at: number): number?
    local digits = string.match(text, "^\\u(%x%x%x%x)", at)
    return digits and tonumber(digits, 16)
end

-- The character of a \u escape or a surrogate pair, and the length of that.
local function unicode_escape(text: string, at: number): (string?, number?)
    local high = code_unit(text, at)
    if high and (high < 0xD800 or high > 0xDFFF) then
        return utf8.char(high), 6
    end
    local low = high and high < 0xDC00 and code_unit(text, at + 6)
    if low and low >= 0xDC00 and low <= 0xDFFF then
        return utf8.char(0x10000 + (high - 0xD800) * 0x400 + low - 0xDC00), 12
    end
    return nil
end

local function string_token(text: string, start: number): (string, number, number?, string?)
    local at, pieces = start + 1, nil
    while true do
        local _, last = find(text, '^[^"\\%z]*', at)
        local piece, following = sub(text, at, last), byte(text, last + 1)
        at = last + 1
        if following == QUOTE then
            local value = if pieces then table.concat(pieces) .. piece else piece
            return "T_STRING", start, at + 1, value
        elseif following ~= BACKSLASH then
            return "unexpected end of string", at
        end
        local letter = sub(text, at + 1, at + 1)
        local character, length = UNESCAPED[letter], 2
        if letter == "u" then
            character, length = unicode_escape(text, at)
        end
        if not character then
            return `invalid {if letter == "u" then "unicode " else ""}escape code`, at
        end
        pieces = pieces or {}
        table.insert(pieces, piece .. character)
        at += length
    end
end

local function word_token(text: string, start: number): (string, number, number?, any)
    local word = string.match(text, "^[%w.+-]*", start)
    local after = start + #word
    if word == "true" or word == "false" then
        return "T_BOOLEAN", start, after, word == "true"
    elseif word == "null" then
        return "T_NULL", start, after, null
    end
    local number = tonumber(word)
    if number and byte(word) ~= byte(".") then
        local is_allowed = settings().decode_invalid_numbers
            or find(word, "^%-?[1-9]")
            or find(word .. " ", "^%-?0[^%dxX]")
        if is_allowed then
            return "T_NUMBER", start, after, number
        end
    end
    return if find(word, "^[%d-]") then "invalid number" else "invalid token", start
end

local function token(text: string, at: number): (string, number, number?, any)
    local first = byte(text, at)
    if first and first <= SPACE then
        at = select(2, find(text, "^[ \t\r\n]*", at)) + 1
        first = byte(text, at)
    end
    if not first or first == 0 then
        return "T_END", at
    elseif first == QUOTE then
        return string_token(text, at)
    elseif PUNCTUATION[first] then
        return PUNCTUATION[first], at, at + 1
    end
    return word_token(text, at)
end

local function unexpected(wanted: string, kind: string, start: number): never
    raise(`Expected {wanted} but found {kind} at character {start}`)
end

-- Takes the value's first token. Returns the value, and where the next token may start.
local function decode(
    text: string,
    depth: number,
    kind: string,
    start: number,
    at: number?,
    value: any
): (any, number)
    if value ~= nil then
        return value, at
    elseif kind ~= "T_OBJ_BEGIN" and kind ~= "T_ARR_BEGIN" then
        unexpected("value", kind, start)
    elseif depth > settings().decode_max_depth then
        raise(`Found too many nested data structures ({depth}) at character {start}`)
    end
    local is_object, result = kind == "T_OBJ_BEGIN", {}
    local closing = if is_object then "T_OBJ_END" else "T_ARR_END"
    kind, start, at, value = token(text, at)
    if kind == closing then
        return result, at
    end
    for index = 1, math.huge do
        local key = if is_object then value else index
        if is_object then
            if kind ~= "T_STRING" then
                unexpected("object key string", kind, start)
            end
            kind, start, at = token(text, at)
            if kind ~= "T_COLON" then
                unexpected("colon", kind, start)
            end
            kind, start, at, value = token(text, at)
        end
        result[key], at = decode(text, depth + 1, kind, start, at, value)
        kind, start, at = token(text, at)
        if kind == closing then
            return result, at
        elseif kind ~= "T_COMMA" then
            unexpected(`comma or {if is_object then "object" else "array"} end`, kind, start)
        end
        kind, start, at, value = token(text, at)
    end
end

function cjson.decode(...: any): any
    if select("#", ...) ~= 1 then
        shared.bad_argument(1, "decode", "expected 1 argument")
    end
    local text = shared.string_argument(..., 1, "decode")
    if #text >= 2 and (byte(text, 1) == 0 or byte(text, 2) == 0) then
        raise("JSON parser does not support UTF-16 or UTF-32")
    end
    local value, at = decode(text, 1, token(text, 1))
    local kind, start = token(text, at)
    if kind ~= "T_END" then
        unexpected("the end", kind, start)
    end
    return value
end
