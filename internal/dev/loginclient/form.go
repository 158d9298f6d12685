package loginclient

import (
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/html"
)

const formContentType = "application/x-www-form-urlencoded"

// Form is an HTML form, parsed so that a test can change its values and submit it.
type Form struct {
	// Action is the absolute URL that the form is submitted to.
	Action *url.URL
	// Values has the form's named inputs, including hidden ones.
	Values url.Values
	// Buttons has the form's named buttons. They are not submitted unless copied to Values.
	Buttons url.Values
}

// HasButton reports whether the form has a button with this name and value.
func (f *Form) HasButton(name, value string) bool { return slices.Contains(f.Buttons[name], value) }

// Form returns the page's first form, or nil if the page has none or its action is not a URL. Each
// call returns a new copy, which the caller may modify.
func (p *Page) Form() *Form {
	forms := p.elements("form")
	if len(forms) == 0 {
		return nil
	}
	action, err := p.URL.Parse(attribute(forms[0], "action"))
	if err != nil {
		return nil
	}

	form := &Form{Action: action, Values: url.Values{}, Buttons: url.Values{}}
	for field := range forms[0].Descendants() {
		name := attribute(field, "name")
		if name == "" {
			continue
		}
		switch {
		case field.Data == "button" || attribute(field, "type") == "submit":
			form.Buttons.Add(name, attribute(field, "value"))
		case field.Data == "input":
			form.Values.Add(name, attribute(field, "value"))
		}
	}
	return form
}

// Links returns the absolute URL of each link on the page.
func (p *Page) Links() []*url.URL {
	var links []*url.URL
	for _, node := range p.elements("a") {
		if link, err := p.URL.Parse(attribute(node, "href")); err == nil {
			links = append(links, link)
		}
	}
	return links
}

// Text returns the text of the page's body, without style elements, and with each run of whitespace
// reduced to a space.
func (p *Page) Text() string {
	var text strings.Builder
	for _, body := range p.elements("body") {
		for node := range body.Descendants() {
			if node.Type == html.TextNode && node.Parent.Data != "style" {
				text.WriteString(node.Data)
			}
		}
	}
	return strings.Join(strings.Fields(text.String()), " ")
}

// elements parses the page as HTML, and returns the elements with this tag in document order.
func (p *Page) elements(tag string) []*html.Node {
	root, err := html.Parse(strings.NewReader(p.Body))
	if err != nil {
		return nil
	}
	var found []*html.Node
	for node := range root.Descendants() {
		if node.Type == html.ElementNode && node.Data == tag {
			found = append(found, node)
		}
	}
	return found
}

// attribute returns the value of an element's attribute, or "" if the element lacks it.
func attribute(node *html.Node, name string) string {
	for _, attr := range node.Attr {
		if attr.Key == name {
			return attr.Val
		}
	}
	return ""
}
