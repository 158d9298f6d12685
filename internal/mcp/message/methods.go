package message

// Kind is what a rule or a list entry is about.
type Kind string

// The kinds.
const (
	Tool     Kind = "tool"
	Prompt   Kind = "prompt"
	Resource Kind = "resource"
	Method   Kind = "method"
)

// ListenMethod is the method that opens a listening stream under 2026-07-28.
const ListenMethod = "subscriptions/listen"

// MethodInfo are what is known of a method.
type MethodInfo struct {
	// Known is true for the methods of MCP 2025-06-18, 2025-11-25 and 2026-07-28, and of the tasks and
	// skills extensions. tasks/list is left out, since it shows one user another's tasks.
	Known bool
	// AllowsAnonymous methods need no token once a policy has a public rule, if all that they name is public.
	AllowsAnonymous bool
	// ReturnsList methods are answered with a list of tools, prompts, resources or skills.
	ReturnsList bool
	// Retired methods name a resource, and are not in 2026-07-28.
	Retired bool

	requiresNameHeader bool // in Mcp-Name, under 2026-07-28
	readParams         func(*Message, params) error
}

// methods is the whole of what this package knows of MCP's methods.
var methods = map[string]MethodInfo{
	"tools/call":               {Known: true, AllowsAnonymous: true, requiresNameHeader: true, readParams: callParamsReader(Tool)},
	"prompts/get":              {Known: true, AllowsAnonymous: true, requiresNameHeader: true, readParams: callParamsReader(Prompt)},
	"resources/read":           {Known: true, AllowsAnonymous: true, requiresNameHeader: true, readParams: readURIParams},
	"resources/subscribe":      {Known: true, AllowsAnonymous: true, Retired: true, readParams: readURIParams},
	"resources/unsubscribe":    {Known: true, AllowsAnonymous: true, Retired: true, readParams: readURIParams},
	"resources/directory/read": {Known: true, AllowsAnonymous: true, ReturnsList: true, readParams: readURIParams},
	"skills/get":               {Known: true, AllowsAnonymous: true, readParams: readURIParams},
	"completion/complete":      {Known: true, AllowsAnonymous: true, readParams: readCompletionParams},
	ListenMethod:               {Known: true, AllowsAnonymous: true, readParams: readListenParams},

	"tools/list":               {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"prompts/list":             {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"resources/list":           {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"resources/templates/list": {Known: true, AllowsAnonymous: true, ReturnsList: true},
	"skills/list":              {Known: true, ReturnsList: true},

	"initialize":       {Known: true, AllowsAnonymous: true},
	"server/discover":  {Known: true, AllowsAnonymous: true},
	"ping":             {Known: true, AllowsAnonymous: true},
	"logging/setLevel": {Known: true, AllowsAnonymous: true},

	"tasks/get":    {Known: true, readParams: readTaskParams},
	"tasks/result": {Known: true, readParams: readTaskParams},
	"tasks/update": {Known: true, readParams: readTaskParams},
	"tasks/cancel": {Known: true, readParams: readTaskParams},

	"sampling/createMessage": {Known: true},
	"elicitation/create":     {Known: true},
	"roots/list":             {Known: true},

	"notifications/initialized":                {Known: true, AllowsAnonymous: true},
	"notifications/cancelled":                  {Known: true, AllowsAnonymous: true},
	"notifications/progress":                   {Known: true, AllowsAnonymous: true},
	"notifications/message":                    {Known: true, AllowsAnonymous: true},
	"notifications/roots/list_changed":         {Known: true, AllowsAnonymous: true},
	"notifications/tools/list_changed":         {Known: true, AllowsAnonymous: true},
	"notifications/prompts/list_changed":       {Known: true, AllowsAnonymous: true},
	"notifications/resources/list_changed":     {Known: true, AllowsAnonymous: true},
	"notifications/resources/updated":          {Known: true, AllowsAnonymous: true},
	"notifications/elicitation/complete":       {Known: true, AllowsAnonymous: true},
	"notifications/subscriptions/acknowledged": {Known: true, AllowsAnonymous: true},
	"notifications/tasks":                      {Known: true, AllowsAnonymous: true},
	"notifications/tasks/status":               {Known: true, AllowsAnonymous: true},
}

// MethodName returns the method by which something of this kind is used.
func (k Kind) MethodName() string {
	switch k {
	case Tool:
		return "tools/call"
	case Prompt:
		return "prompts/get"
	}
	return "resources/read"
}
